package vm

import (
	"iter"

	lua "github.com/yuin/gopher-lua"
)

// Reads looks at no more than mostItems of a table, since a larger one holds data, and at mostValues in all.
const mostItems, mostValues = 1000, 100_000

// Read is a place where code reads an upvalue, a global or a field.
type Read struct {
	// Key is empty for an upvalue.
	Key string
	// Table holds the key, and Value is what would be read now. Each is nil if only running the code can tell.
	Table *lua.LTable
	Value lua.LValue
	// Method is set for a call such as x:key(y), with at least one argument.
	Method bool
}

// Reads yields the reads in the code of root, a function or a table of them, without running
// any. It goes on into the functions that the code names, and into those of a table that the
// code does more with than read a named field.
func Reads(root lua.LValue) iter.Seq[Read] {
	return func(yield func(Read) bool) {
		s := readScan{seen: map[lua.LValue]bool{}}
		s.add(root, nil)
		for len(s.queue) > 0 {
			next := s.queue[0]
			switch s.queue = s.queue[1:]; value := next.value.(type) {
			case *lua.LTable:
				s.addItems(value)
			case *lua.LFunction:
				if !s.function(value, next.table, yield) {
					return
				}
			}
		}
	}
}

type readScan struct {
	queue []reached
	seen  map[lua.LValue]bool
}

// reached is a value, and the table that it was found in, if any.
type reached struct {
	value lua.LValue
	table *lua.LTable
}

func (s *readScan) add(value lua.LValue, table *lua.LTable) {
	fn, _ := value.(*lua.LFunction)
	_, isTable := value.(*lua.LTable)
	if (isTable || fn != nil && !fn.IsG) && !s.seen[value] && len(s.seen) < mostValues {
		s.seen[value], s.queue = true, append(s.queue, reached{value, table})
	}
}

func (s *readScan) addItems(table *lua.LTable) {
	s.add(table.Metatable, nil)
	key, value := table.Next(lua.LNil)
	for count := 0; key != lua.LNil && count < mostItems; count++ {
		s.add(value, table)
		key, value = table.Next(key)
	}
}

func (s *readScan) function(fn *lua.LFunction, table *lua.LTable, yield func(Read) bool) bool {
	s.seen[fn.Env] = true // the globals lead to every other script
	upvalues := make([]lua.LValue, len(fn.Upvalues))
	for i, upvalue := range fn.Upvalues {
		upvalues[i] = upvalue.Value()
	}
	var self *lua.LTable
	if locals := fn.Proto.DbgLocals; fn.Proto.NumParameters > 0 && locals[0].Name == "self" {
		self = table
	}
	return s.code(fn.Proto, fn.Env, self, upvalues, yield)
}

// code follows chains such as a.b.c, whose instructions stand next to each other.
func (s *readScan) code(proto *lua.FunctionProto, globals, self *lua.LTable, upvalues []lua.LValue, yield func(Read) bool) bool {
	var last Read
	lastIn := -1 // the register that last was read into
	for pc := 0; pc < len(proto.Code); pc++ {
		i := instruction(proto.Code[pc])
		var read Read
		switch i.op() {
		case lua.OP_LOADK: // perhaps the next key
			continue
		case lua.OP_GETUPVAL:
			read.Value = upvalues[i.b()]
		case lua.OP_GETGLOBAL:
			read.Table, read.Key = globals, proto.Constants[i.bx()].String()
		case lua.OP_GETTABLEKS, lua.OP_SELF:
			if i.b() == lastIn {
				read.Table, _ = last.Value.(*lua.LTable)
				last = Read{}
			} else if i.b() == 0 {
				read.Table = self
			}
			next := instruction(proto.Code[pc+1]) // a function ends with a return
			read.Key, read.Method = keyAt(proto, pc), i.op() == lua.OP_SELF && next.op() != lua.OP_CALL && next.op() != lua.OP_TAILCALL
		case lua.OP_CLOSURE:
			inner := proto.FunctionPrototypes[i.bx()]
			captured := make([]lua.LValue, inner.NumUpvalues)
			for n := range captured {
				pc++
				if capture := instruction(proto.Code[pc]); capture.op() == lua.OP_GETUPVAL {
					captured[n] = upvalues[capture.b()]
				} else if capture.b() == 0 && self != nil {
					captured[n] = self
				}
			}
			if !s.code(inner, globals, nil, captured, yield) {
				return false
			}
		}
		s.add(last.Value, last.Table)
		if read.Table != nil {
			read.Value = peek(read.Table, read.Key)
		}
		if last, lastIn = read, i.a(); read != (Read{}) && !yield(read) {
			return false
		}
	}
	return true
}

// keyAt returns the name in an instruction that reads a field. Past a function's
// first constants, it is loaded by the instruction before.
func keyAt(proto *lua.FunctionProto, pc int) string {
	if c := instruction(proto.Code[pc]).c(); c > lastRegister {
		return proto.Constants[c&lastRegister].String()
	}
	if load := instruction(proto.Code[max(pc-1, 0)]); load.op() == lua.OP_LOADK {
		return proto.Constants[load.bx()].String()
	}
	return ""
}

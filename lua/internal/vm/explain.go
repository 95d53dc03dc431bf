package vm

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// lastRegister is the highest operand that is a register; above it are constants.
const lastRegister = 0xff

// instruction is one word of the library's byte code.
type instruction uint32

func (i instruction) op() int { return int(i >> 26) }
func (i instruction) a() int  { return int(i >> 18 & 0xff) }
func (i instruction) b() int  { return int(i & 0x1ff) }
func (i instruction) c() int  { return int(i >> 9 & 0x1ff) }
func (i instruction) bx() int { return int(i & 0x3ffff) }

// operand says where a value came from.
type operand struct {
	kind, name string
	// holder is the table that the name was looked up in, if that is known.
	holder *lua.LTable
}

// explain rewords the library's errors for calling, indexing or computing with the wrong thing,
// so that they name the variable, as Lua's do, and suggest a spelling.
func (t *thread) explain(message string) string {
	calling := strings.HasSuffix(message, ": attempt to call a non-function object")
	computing := strings.Contains(message, ": cannot perform ") && strings.Contains(message, " operation between ")
	if !calling && !computing && !strings.Contains(message, ": attempt to index a non-table object") {
		return message
	}
	frame, fn := frameAt(t.L, 0)
	if frame == nil || fn.IsG {
		return message
	}
	pc := frameField(frame, "Pc") - 1
	failed := instruction(fn.Proto.Code[pc])
	verb, register := "index", failed.b()
	switch failed.op() {
	case lua.OP_CALL, lua.OP_TAILCALL:
		verb, register = "call", failed.a()
	case lua.OP_TFORLOOP:
		return position(frame) + "attempt to loop over a value that is not an iterator; a table needs pairs() or ipairs()"
	case lua.OP_SETTABLE, lua.OP_SETTABLEKS:
		register = failed.a()
	case lua.OP_ADD, lua.OP_SUB, lua.OP_MUL, lua.OP_DIV, lua.OP_MOD, lua.OP_POW:
		verb = "perform arithmetic on"
		if _, left := t.L.GetLocal(frame, register+1); register > lastRegister || left != nil && left.Type() == lua.LTNumber {
			register = failed.c()
		}
	}
	if register > lastRegister {
		return message
	}
	_, value := t.L.GetLocal(frame, register+1)
	source := trace(fn, pc, register)
	if source.kind == "" || value == nil || calling != (verb == "call") {
		return message
	}
	message = fmt.Sprintf("%sattempt to %s %s '%s' (a %s value)", position(frame), verb, source.kind, source.name, value.Type())
	if value == lua.LNil && source.holder != nil {
		if hint := t.state.Hint(source.holder, source.name); hint != "" {
			message += "; " + hint
		}
	}
	return message
}

// trace finds the instruction before pc that filled a register.
func trace(fn *lua.LFunction, pc, register int) operand {
	proto := fn.Proto
	isCall := slices.Contains([]int{lua.OP_CALL, lua.OP_TAILCALL}, instruction(proto.Code[pc]).op())
	// Further back than its line, the register of anything but a callee is a local's.
	for at := pc - 1; at >= 0 && (isCall || proto.DbgSourcePositions[at] >= proto.DbgSourcePositions[pc]); at-- {
		i := instruction(proto.Code[at])
		switch {
		case i.a() != register || i.op() == lua.OP_JMP || i.op() == lua.OP_EQ || i.op() == lua.OP_LT || i.op() == lua.OP_LE:
		case i.op() == lua.OP_GETGLOBAL:
			return operand{"global", proto.Constants[i.bx()].String(), fn.Env}
		case i.op() == lua.OP_GETUPVAL:
			return operand{kind: "upvalue", name: proto.DbgUpvalues[i.b()]}
		case (i.op() == lua.OP_GETTABLEKS || i.op() == lua.OP_SELF) && i.c() > lastRegister:
			field := operand{kind: "field", name: proto.Constants[i.c()&0xff].String()}
			if i.op() == lua.OP_SELF {
				field.kind = "method"
			}
			if owner := trace(fn, at, i.b()); owner.holder != nil {
				field.holder, _ = peek(owner.holder, owner.name).(*lua.LTable)
			}
			return field
		case isCall && (i.op() == lua.OP_MOVE || i.op() == lua.OP_MOVEN):
			if n := slices.IndexFunc(proto.DbgCalls, func(call lua.DbgCall) bool { return call.Pc == pc }); n >= 0 {
				return operand{kind: "local", name: proto.DbgCalls[n].Name}
			}
			return operand{}
		default:
			return operand{}
		}
	}
	return operand{}
}

// Hint says what may have been meant by a name that a table lacks, or nothing.
func (s *State) Hint(table *lua.LTable, name string) string {
	if table == s.L.G.Global && s.ExplainGlobal != nil {
		if hint := s.ExplainGlobal(name); hint != "" {
			return hint
		}
	}
	if nearest := engine.Nearest(name, s.Names(table)); nearest != "" && nearest != name {
		return fmt.Sprintf("did you mean '%s'?", nearest)
	}
	return ""
}

// lineage yields a table and those that it inherits from. It runs no Lua code.
func lineage(table *lua.LTable) iter.Seq[*lua.LTable] {
	const deepest = 8
	return func(yield func(*lua.LTable) bool) {
		for depth := 0; table != nil && depth < deepest && yield(table); depth++ {
			metatable, ok := table.Metatable.(*lua.LTable)
			if !ok {
				return
			}
			table, _ = metatable.RawGetString("__index").(*lua.LTable)
		}
	}
}

func peek(table *lua.LTable, name string) lua.LValue {
	for holder := range lineage(table) {
		if value := holder.RawGetString(name); value != lua.LNil {
			return value
		}
	}
	return lua.LNil
}

// Names returns the sorted string keys of a table and of the tables that it
// inherits from. It runs no Lua code.
func (s *State) Names(table *lua.LTable) []string {
	var names []string
	if s.HiddenNames != nil {
		names = s.HiddenNames(table)
	}
	for holder := range lineage(table) {
		holder.ForEach(func(key, _ lua.LValue) {
			if name, ok := key.(lua.LString); ok {
				names = append(names, string(name))
			}
		})
	}
	slices.Sort(names)
	return slices.Compact(names)
}

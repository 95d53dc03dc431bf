package vm

import (
	"errors"
	"fmt"
	"reflect"
	"strings"

	lua "github.com/yuin/gopher-lua"
	"github.com/yuin/gopher-lua/ast"
)

// The compiler searches a function's constants one by one for each literal, which
// takes minutes for a generated config. So once a function has many, it is shown
// the same stand-in for all the rest, and each instruction that loads a stand-in
// is then pointed at the real value. The instruction is known by its line, which
// is the literal's index, negated. The names of globals are constants too.
const (
	mostPlainLiterals = 1000
	textStandIn       = "\x00hearth: literal\x00"
	nameStandIn       = "\x00hearth: global\x00"
	numberStandIn     = "1.2345678987654321e-300"
	largestOperand    = 1<<18 - 1
)

// errStandInInlined means that the compiler made a stand-in an operand of another
// instruction, as it does with a function's first constants.
var errStandInInlined = errors.New("a stand-in is among the first constants")

type literal struct {
	value lua.LValue
	line  int
}

// literals are the values that stand-ins replace in one chunk.
type literals struct {
	disabled bool
	replaced []literal
	// seen holds the first literals of the function that is being rewritten.
	seen map[lua.LValue]bool
	// locals holds every name that the chunk has declared so far, in any scope.
	locals map[string]bool
}

func (l *literals) declare(names ...string) {
	if l.locals == nil {
		l.locals = map[string]bool{}
	}
	for _, name := range names {
		l.locals[strings.TrimPrefix(name, localFunctionMark)] = true
	}
}

// replace returns a stand-in for a literal that is one too many, and any other
// expression as it is. A number that is a key stays a number, since the compiler
// has other instructions for text keys. Elsewhere it would be folded into sums.
func (l *literals) replace(expression ast.Expr, isKey bool) ast.Expr {
	value := l.valueOf(expression)
	if value == nil || l.disabled || l.seen[value] {
		return expression
	}
	if len(l.seen) < mostPlainLiterals {
		if l.seen == nil {
			l.seen = map[lua.LValue]bool{}
		}
		l.seen[value] = true
		return expression
	}
	var standIn ast.Expr = &ast.StringExpr{Value: textStandIn}
	if _, isName := expression.(*ast.IdentExpr); isName {
		standIn = &ast.IdentExpr{Value: nameStandIn}
	} else if isKey && value.Type() == lua.LTNumber {
		standIn = &ast.NumberExpr{Value: numberStandIn}
	}
	l.replaced = append(l.replaced, literal{value, expression.Line()})
	standIn.SetLine(-len(l.replaced))
	standIn.SetLastLine(expression.LastLine())
	return standIn
}

// valueOf returns the constant that an expression needs, or nil.
func (l *literals) valueOf(expression ast.Expr) lua.LValue {
	switch e := expression.(type) {
	case *ast.IdentExpr:
		if !l.locals[e.Value] && e.Value != "self" && e.Value != "arg" {
			return lua.LString(e.Value)
		}
	case *ast.StringExpr:
		return lua.LString(e.Value)
	case *ast.NumberExpr:
		if number, ok := parseNumber(e.Value); ok {
			return lua.LNumber(number)
		}
	}
	return nil
}

// line undoes the marking of a stand-in's line.
func (l *literals) line(marked int) int {
	if marked < 0 {
		return l.replaced[-marked-1].line
	}
	return marked
}

// restore gives a compiled function its real constants and lines.
func (l *literals) restore(proto *lua.FunctionProto) error {
	number, _ := parseNumber(numberStandIn)
	isStandIn := func(value lua.LValue) bool {
		return value == lua.LString(textStandIn) || value == lua.LString(nameStandIn) || value == lua.LNumber(number)
	}
	for _, constant := range proto.Constants[:min(len(proto.Constants), lastRegister+1)] {
		if isStandIn(constant) {
			return errStandInInlined
		}
	}
	indexes := map[lua.LValue]int{}
	for pc, marked := range proto.DbgSourcePositions {
		proto.DbgSourcePositions[pc] = l.line(marked)
		i := instruction(proto.Code[pc])
		usesConstant := i.op() == lua.OP_LOADK || i.op() == lua.OP_GETGLOBAL || i.op() == lua.OP_SETGLOBAL
		if marked >= 0 || !usesConstant || !isStandIn(proto.Constants[i.bx()]) {
			continue
		}
		value := l.replaced[-marked-1].value
		if indexes[value] == 0 {
			indexes[value] = len(proto.Constants)
			proto.Constants = append(proto.Constants, value)
		}
		if indexes[value] > largestOperand {
			return errorAt(proto.SourceName, l.line(marked),
				fmt.Sprintf("a function may hold %d different strings, numbers and globals; keep a long list in a file, and use read_lines", largestOperand))
		}
		proto.Code[pc] = uint32(i)&^largestOperand | uint32(indexes[value])
	}
	renewTexts(proto)
	for _, inner := range proto.FunctionPrototypes {
		if err := l.restore(inner); err != nil {
			return err
		}
	}
	return nil
}

// renewTexts extends the copy of the constants in which the interpreter finds the
// names of globals. The library does not export it.
func renewTexts(proto *lua.FunctionProto) {
	texts := (*[]string)(reflect.ValueOf(proto).Elem().FieldByName("stringConstants").Addr().UnsafePointer())
	for _, constant := range proto.Constants[len(*texts):] {
		text, _ := constant.(lua.LString)
		*texts = append(*texts, string(text))
	}
}

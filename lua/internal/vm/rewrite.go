package vm

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/yuin/gopher-lua/ast"
)

const (
	concatPlaceholder = "\x00hearth: concatenate\x00"
	temporaryPrefix   = "(temporary "
	maxSyntaxDepth    = 1000
)

// rewriter replaces the constructs that gopher-lua compiles wrongly with
// equivalent ones that it gets right.
type rewriter struct {
	depth       int
	tooDeepLine int
}

func rewrite(chunk []ast.Stmt, name string) ([]ast.Stmt, error) {
	var r rewriter
	r.block(chunk)
	if r.tooDeepLine != 0 {
		return nil, errorAt(name, r.tooDeepLine, "code nests more than "+strconv.Itoa(maxSyntaxDepth)+" levels deep")
	}
	return chunk, nil
}

// descend bounds the recursion of this pass and of the compiler after it.
func (r *rewriter) descend(node ast.PositionHolder) bool {
	if r.depth >= maxSyntaxDepth {
		r.tooDeepLine = max(node.Line(), 1)
		return false
	}
	r.depth++
	return true
}

func at[Node ast.PositionHolder](node Node, origin ast.PositionHolder) Node {
	node.SetLine(origin.Line())
	node.SetLastLine(origin.LastLine())
	return node
}

func (r *rewriter) block(statements []ast.Stmt) {
	for i, statement := range statements {
		if r.descend(statement) {
			statements[i] = r.statement(statement)
			r.depth--
		}
	}
}

func (r *rewriter) statement(statement ast.Stmt) ast.Stmt {
	switch s := statement.(type) {
	case *ast.AssignStmt:
		r.list(s.Lhs)
		r.list(s.Rhs)
		return assignThroughTemporaries(s)
	case *ast.LocalAssignStmt:
		r.list(s.Exprs)
		scopeLocalFunction(s)
	case *ast.FuncCallStmt:
		s.Expr = r.expression(s.Expr)
	case *ast.DoBlockStmt:
		r.block(s.Stmts)
	case *ast.WhileStmt:
		s.Condition = r.expression(s.Condition)
		r.block(s.Stmts)
	case *ast.RepeatStmt:
		s.Condition = r.expression(s.Condition)
		r.block(s.Stmts)
	case *ast.IfStmt:
		s.Condition = r.expression(s.Condition)
		r.block(s.Then)
		r.block(s.Else)
	case *ast.NumberForStmt:
		s.Init, s.Limit, s.Step = r.expression(s.Init), r.expression(s.Limit), r.expression(s.Step)
		r.block(s.Stmts)
	case *ast.GenericForStmt:
		r.list(s.Exprs)
		r.block(s.Stmts)
		return iterateThroughTemporaries(s)
	case *ast.FuncDefStmt:
		r.block(s.Func.Stmts)
	case *ast.ReturnStmt:
		r.list(s.Exprs)
	}
	return statement
}

func (r *rewriter) list(expressions []ast.Expr) {
	for i, expression := range expressions {
		expressions[i] = r.expression(expression)
	}
}

func (r *rewriter) expression(expression ast.Expr) ast.Expr {
	if expression == nil || !r.descend(expression) {
		return expression
	}
	defer func() { r.depth-- }()
	switch e := expression.(type) {
	case *ast.NumberExpr:
		e.Value = plainNumeral(e.Value)
	case *ast.AttrGetExpr:
		e.Object, e.Key = r.expression(e.Object), r.expression(e.Key)
	case *ast.TableExpr:
		for _, field := range e.Fields {
			field.Key, field.Value = r.expression(field.Key), r.expression(field.Value)
		}
	case *ast.FuncCallExpr:
		e.Func, e.Receiver = r.expression(e.Func), r.expression(e.Receiver)
		r.list(e.Args)
	case *ast.LogicalOpExpr:
		e.Lhs, e.Rhs = r.expression(e.Lhs), r.expression(e.Rhs)
	case *ast.RelationalOpExpr:
		e.Lhs, e.Rhs = r.expression(e.Lhs), r.expression(e.Rhs)
	case *ast.ArithmeticOpExpr:
		e.Lhs, e.Rhs = r.expression(e.Lhs), r.expression(e.Rhs)
	case *ast.StringConcatOpExpr:
		return r.concatenation(e)
	case *ast.UnaryMinusOpExpr:
		e.Expr = r.expression(e.Expr)
	case *ast.UnaryNotOpExpr:
		e.Expr = r.expression(e.Expr)
	case *ast.UnaryLenOpExpr:
		e.Expr = r.expression(e.Expr)
	case *ast.FunctionExpr:
		r.block(e.Stmts)
	}
	return expression
}

// plainNumeral respells a literal so that it is read neither as octal nor as NaN.
func plainNumeral(text string) string {
	value, ok := parseNumber(text)
	if !ok {
		return text
	}
	if math.IsInf(value, 0) {
		return "Inf"
	}
	return strconv.FormatFloat(value, 'e', -1, 64)
}

// concatenation turns a..b..c into one call, because the library's own operator
// writes numbers as Go does and has no size limit.
func (r *rewriter) concatenation(e *ast.StringConcatOpExpr) ast.Expr {
	var operands []ast.Expr
	var rest ast.Expr = e
	for link, ok := e, true; ok; link, ok = rest.(*ast.StringConcatOpExpr) {
		operands, rest = append(operands, link.Lhs), link.Rhs
	}
	operands = append(operands, rest)
	r.list(operands)
	switch last := operands[len(operands)-1].(type) {
	case *ast.FuncCallExpr:
		last.AdjustRet = true
	case *ast.Comma3Expr:
		last.AdjustRet = true
	}
	return at(&ast.FuncCallExpr{Func: at(&ast.StringExpr{Value: concatPlaceholder}, e), Args: operands, AdjustRet: true}, e)
}

// scopeLocalFunction keeps "local f = function" from seeing its own f, which only
// "local function f" may. The compiler takes any lone function for the second form.
func scopeLocalFunction(s *ast.LocalAssignStmt) {
	if len(s.Names) != 1 || len(s.Exprs) != 1 {
		return
	}
	if name, marked := strings.CutPrefix(s.Names[0], localFunctionMark); marked {
		s.Names[0] = name
	} else if _, ok := s.Exprs[0].(*ast.FunctionExpr); ok {
		s.Exprs = append(s.Exprs, at(&ast.NilExpr{}, s))
	}
}

// temporaries is a declaration of fresh locals, under names that no script can write.
type temporaries struct{ *ast.LocalAssignStmt }

func newTemporaries(origin ast.Stmt) temporaries {
	return temporaries{at(&ast.LocalAssignStmt{}, origin)}
}

func (t temporaries) declare() ast.Expr {
	name := temporaryPrefix + strconv.Itoa(len(t.Names)) + ")"
	t.Names = append(t.Names, name)
	return at(&ast.IdentExpr{Value: name}, t)
}

func (t temporaries) hold(value ast.Expr) ast.Expr {
	if _, constant := value.(*ast.StringExpr); constant {
		return value
	}
	t.Exprs = append(t.Exprs, value)
	return t.declare()
}

// assignThroughTemporaries evaluates everything before it assigns anything. The
// compiler writes straight into a local while other values still need the old one.
func assignThroughTemporaries(s *ast.AssignStmt) ast.Stmt {
	if len(s.Lhs) == 1 && len(s.Rhs) == 1 {
		_, toVariable := s.Lhs[0].(*ast.IdentExpr)
		switch s.Rhs[0].(type) {
		case *ast.LogicalOpExpr, *ast.FuncCallExpr, *ast.Comma3Expr:
			if !toVariable {
				return s
			}
		default:
			return s
		}
	}
	held := newTemporaries(s)
	for _, target := range s.Lhs {
		if field, ok := target.(*ast.AttrGetExpr); ok {
			field.Object, field.Key = held.hold(field.Object), held.hold(field.Key)
		}
	}
	held.Exprs = append(held.Exprs, s.Rhs...)
	var statements []ast.Stmt
	for _, target := range s.Lhs {
		statements = append(statements, at(&ast.AssignStmt{Lhs: []ast.Expr{target}, Rhs: []ast.Expr{held.declare()}}, s))
	}
	statements = append(statements, held.LocalAssignStmt)
	slices.Reverse(statements) // Lua assigns from right to left
	return at(&ast.DoBlockStmt{Stmts: statements}, s)
}

// iterateThroughTemporaries gives a generic for exactly three values. The compiler
// counts them by the loop's variables, and leaves the rest as it finds them.
func iterateThroughTemporaries(s *ast.GenericForStmt) ast.Stmt {
	if call, ok := s.Exprs[0].(*ast.FuncCallExpr); ok && len(s.Exprs) == 1 && !call.AdjustRet {
		return s
	}
	held := newTemporaries(s)
	held.Exprs = s.Exprs
	s.Exprs = []ast.Expr{held.declare(), held.declare(), held.declare()}
	return at(&ast.DoBlockStmt{Stmts: []ast.Stmt{held.LocalAssignStmt, s}}, s)
}

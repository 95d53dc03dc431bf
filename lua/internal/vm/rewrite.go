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
	appendPlaceholder = "\x00hearth: append\x00"
	lengthPlaceholder = "\x00hearth: length\x00"
	temporaryPrefix   = "(temporary "
	maxSyntaxDepth    = 1000
)

// rewriter replaces the constructs that gopher-lua compiles wrongly with
// equivalent ones that it gets right.
type rewriter struct {
	depth                   int
	tooDeepLine             int
	nodes, closures, breaks int // seen so far
	jumps                   jumps
	literals                *literals
}

// rewrite changes the chunk in place.
func (r *rewriter) rewrite(chunk []ast.Stmt, name string) error {
	r.block(chunk)
	if r.tooDeepLine != 0 {
		return errorAt(name, r.tooDeepLine, "code nests more than "+strconv.Itoa(maxSyntaxDepth)+" levels deep")
	}
	return r.jumps.check(name)
}

// descend bounds the recursion of this pass and of the compiler after it.
func (r *rewriter) descend(node ast.PositionHolder) bool {
	if r.depth >= maxSyntaxDepth {
		r.tooDeepLine = max(node.Line(), 1)
		return false
	}
	r.depth++
	r.nodes++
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
			nodes, closures, breaks := r.nodes, r.closures, r.breaks
			statements[i] = r.statement(statement)
			r.jumps.count(statement)
			if isLoop(statement) && r.closures > closures && r.breaks > breaks {
				statements[i] = closeAfter(statements[i])
				r.jumps.count(at(&ast.IfStmt{}, statement)) // the one that closeAfter adds
			}
			statements[i] = r.jumps.measure(statement, statements[i], r.nodes-nodes)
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
		r.literals.declare(s.Names...)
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
		r.block(s.Stmts)
		s.Condition = r.expression(s.Condition)
	case *ast.IfStmt:
		s.Condition = r.expression(s.Condition)
		r.block(s.Then)
		r.block(s.Else)
	case *ast.NumberForStmt:
		r.literals.declare(s.Name)
		s.Init, s.Limit, s.Step = r.expression(s.Init), r.expression(s.Limit), r.expression(s.Step)
		r.block(s.Stmts)
	case *ast.GenericForStmt:
		r.literals.declare(s.Names...)
		r.list(s.Exprs)
		r.block(s.Stmts)
		return iterateThroughTemporaries(s)
	case *ast.FuncDefStmt:
		s.Name.Func = r.expression(s.Name.Func)
		r.expression(s.Func)
	case *ast.BreakStmt:
		r.breaks++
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
	defer func() {
		r.depth--
		r.jumps.count(expression)
	}()
	switch e := expression.(type) {
	case *ast.NumberExpr:
		e.Value = plainNumeral(e.Value)
		return r.literals.replace(e, false)
	case *ast.StringExpr, *ast.IdentExpr:
		return r.literals.replace(e, false)
	case *ast.AttrGetExpr:
		e.Object, e.Key = r.expression(e.Object), r.key(e.Key)
	case *ast.TableExpr:
		for _, field := range e.Fields {
			field.Key, field.Value = r.key(field.Key), r.expression(field.Value)
		}
		return r.constructSafely(e)
	case *ast.FuncCallExpr:
		e.Func, e.Receiver = r.callee(e.Func), r.expression(e.Receiver)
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
	case *ast.UnaryLenOpExpr: // the library's own operator misses the end of a long list
		e.Expr = r.expression(e.Expr)
		truncate(e.Expr)
		return callHelper(lengthPlaceholder, e, e.Expr)
	case *ast.FunctionExpr:
		r.literals.declare(e.ParList.Names...)
		seen, labels := r.literals.seen, r.jumps.labels
		r.closures, r.literals.seen, r.jumps.labels = r.closures+1, nil, 0
		r.block(e.Stmts)
		r.literals.seen, r.jumps.labels = seen, labels
	}
	return expression
}

func (r *rewriter) key(expression ast.Expr) ast.Expr {
	if number, ok := expression.(*ast.NumberExpr); ok {
		number.Value = plainNumeral(number.Value)
		return r.literals.replace(number, true)
	}
	return r.expression(expression)
}

// callee leaves a function its name, which error messages show.
func (r *rewriter) callee(expression ast.Expr) ast.Expr {
	if _, isName := expression.(*ast.IdentExpr); isName {
		return expression
	}
	if field, ok := expression.(*ast.AttrGetExpr); ok {
		if _, named := field.Key.(*ast.StringExpr); named {
			field.Object = r.expression(field.Object)
			return field
		}
	}
	return r.expression(expression)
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
	truncate(operands[len(operands)-1])
	return callHelper(concatPlaceholder, e, operands...)
}

func callHelper(placeholder string, origin ast.Expr, args ...ast.Expr) ast.Expr {
	return at(&ast.FuncCallExpr{Func: at(&ast.StringExpr{Value: placeholder}, origin), Args: args, AdjustRet: true}, origin)
}

// truncate keeps only the first value of a call or of "...".
func truncate(expression ast.Expr) {
	switch e := expression.(type) {
	case *ast.FuncCallExpr:
		e.AdjustRet = true
	case *ast.Comma3Expr:
		e.AdjustRet = true
	}
}

func hasManyValues(expression ast.Expr) bool {
	switch e := expression.(type) {
	case *ast.FuncCallExpr:
		return !e.AdjustRet
	case *ast.Comma3Expr:
		return !e.AdjustRet
	}
	return false
}

// constructSafely avoids the compiler's faults in table constructors. It stores list
// items in batches, and gets a batch wrong when a keyed field or a call follows a
// full one, when a keyed call comes last, and past 511 batches.
func (r *rewriter) constructSafely(e *ast.TableExpr) ast.Expr {
	const batch, mostBatches = 50, 511
	items := 0
	for _, field := range e.Fields {
		if field.Key == nil {
			items++
		} else {
			truncate(field.Value)
		}
	}
	if items < batch {
		return e
	}
	last := e.Fields[len(e.Fields)-1].Value
	if items == len(e.Fields) && items <= batch*mostBatches && !hasManyValues(last) {
		return e
	}
	// Each key is a constant, of which a function has only so many. So a long
	// plain list keeps its batches, up to one that is not full.
	index := 0
	if items == len(e.Fields) && !hasManyValues(last) {
		index = batch*mostBatches - 1
	}
	if hasManyValues(last) {
		e.Fields = e.Fields[:len(e.Fields)-1]
	}
	for _, field := range e.Fields[index:] {
		if field.Key == nil {
			index++
			key := &ast.NumberExpr{Value: strconv.Itoa(index)}
			key.SetLine(r.literals.line(field.Value.Line()))
			field.Key = r.literals.replace(key, true)
		}
	}
	if hasManyValues(last) {
		return callHelper(appendPlaceholder, e, e, at(&ast.NumberExpr{Value: strconv.Itoa(index)}, e), last)
	}
	return e
}

func isLoop(statement ast.Stmt) bool {
	switch statement.(type) {
	case *ast.WhileStmt, *ast.RepeatStmt, *ast.NumberForStmt, *ast.GenericForStmt:
		return true
	}
	return false
}

// closeAfter wraps a loop in a block that closes captured locals as it ends, which a
// break from a nested block fails to do. A closure that never runs asks for that.
func closeAfter(loop ast.Stmt) ast.Stmt {
	held := newTemporaries(loop)
	use := at(&ast.ReturnStmt{Exprs: []ast.Expr{held.declare()}}, loop)
	closure := newTemporaries(loop)
	closure.hold(at(&ast.FunctionExpr{ParList: &ast.ParList{}, Stmts: []ast.Stmt{use}}, loop))
	closure.Names[0] = temporaryPrefix + "closure)"
	never := at(&ast.IfStmt{Condition: at(&ast.FalseExpr{}, loop), Then: []ast.Stmt{closure.LocalAssignStmt}}, loop)
	return at(&ast.DoBlockStmt{Stmts: []ast.Stmt{held.LocalAssignStmt, never, loop}}, loop)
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
	if len(s.Exprs) == 1 && hasManyValues(s.Exprs[0]) {
		return s
	}
	held := newTemporaries(s)
	held.Exprs = s.Exprs
	s.Exprs = []ast.Expr{held.declare(), held.declare(), held.declare()}
	return at(&ast.DoBlockStmt{Stmts: []ast.Stmt{held.LocalAssignStmt, s}}, s)
}

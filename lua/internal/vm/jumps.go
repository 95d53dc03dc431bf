package vm

import (
	"fmt"

	"github.com/yuin/gopher-lua/ast"
)

// A jump has 18 bits for the number of its label, and later for its distance. The compiler
// checks only the distance of some jumps, and lets the others land anywhere.
const (
	mostLabels = 1<<17 - 1
	// longBlock is a count of syntax nodes far below what a jump can span.
	longBlock = 5000

	jumpTooLong  = "too long to jump." // as the compiler says it
	blockTooLong = "control structure too long: move some of its body into a function"
)

// jumps is what the rewriter notes of the jumps that a chunk will need.
type jumps struct {
	// labels counts those of the function that is being rewritten.
	labels, crowdedLine int
	// longest is the size of the longest control structure, in nodes.
	longest, longestLine int
}

func (j *jumps) check(name string) error {
	if j.crowdedLine == 0 {
		return nil
	}
	return errorAt(name, j.crowdedLine, fmt.Sprintf("too many conditions and loops for one function or file (about %d fit): move some into a function", mostLabels/3))
}

// count adds the labels that the compiler makes for a node, after those of its parts.
func (j *jumps) count(node ast.PositionHolder) {
	switch n := node.(type) {
	case *ast.IfStmt:
		j.labels += 3 - sharedLabels(n.Condition)
	case *ast.WhileStmt:
		j.labels += 3 - sharedLabels(n.Condition)
	case *ast.RepeatStmt:
		j.labels += 4 - sharedLabels(n.Condition)
	case *ast.LogicalOpExpr:
		j.labels += 4 - sharedLabels(n.Lhs) - sharedLabels(n.Rhs)
	case *ast.GenericForStmt:
		j.labels += 3
	case *ast.NumberForStmt, *ast.LabelStmt, *ast.RelationalOpExpr:
		j.labels++
	default:
		return
	}
	if j.labels > mostLabels && j.crowdedLine == 0 {
		j.crowdedLine = max(node.Line(), 1)
	}
}

// sharedLabels returns how many labels an expression does without when it is a condition.
func sharedLabels(condition ast.Expr) int {
	switch condition.(type) {
	case *ast.LogicalOpExpr:
		return 3
	case *ast.RelationalOpExpr:
		return 1
	}
	return 0
}

// measure takes a statement of that many nodes, and what it has been rewritten to. It puts a long
// loop under a condition that always holds, since the compiler does check the jump over that.
func (j *jumps) measure(original, rewritten ast.Stmt, nodes int) ast.Stmt {
	if _, isIf := original.(*ast.IfStmt); nodes < longBlock || !isIf && !isLoop(original) {
		return rewritten
	}
	if nodes > j.longest {
		j.longest, j.longestLine = nodes, original.Line()
	}
	if !isLoop(original) {
		return rewritten
	}
	always := at(&ast.IfStmt{Condition: at(&ast.TableExpr{}, original), Then: []ast.Stmt{rewritten}}, original)
	j.count(always)
	return always
}

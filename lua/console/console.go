// Package console carries Lua commands to a running server: over a control socket,
// from standard input, or from a terminal with history and completion. It speaks
// Knot Resolver's control protocol, and evaluates nothing itself.
package console

// MaxCommand is the longest command, in bytes.
const MaxCommand = 1 << 20

// HistoryName is the file in RUNDIR that holds what was typed on its consoles.
const HistoryName = "history"

// Style says how the results of a command are written.
type Style uint8

// The styles. Their values cross the control socket.
const (
	// Knot writes results as Knot Resolver does, and leaves print alone.
	Knot Style = iota
	// KnotJSON writes JSON, and leaves print alone.
	KnotJSON
	// Text is Knot that also shows what statements return, and captures print.
	Text
	// JSON writes JSON, and captures print.
	JSON
)

// Reply is the outcome of a command.
type Reply struct {
	// Text is the results, or the error if the command Failed.
	Text    string
	Printed string
	// Hint is advice for a person, such as a spelling for a name that gave nil.
	Hint   string
	Failed bool
	// Incomplete is set when the command failed only because it stops short.
	Incomplete bool
}

// Evaluator runs commands. Its methods may be called concurrently.
type Evaluator interface {
	Evaluate(source string, style Style) Reply
	// Complete returns the names that start with a dotted path, such as "cache.cl".
	Complete(path string) []string
}

// plain is a reply as a line-based client reads it.
func (r Reply) plain() string {
	if r.Failed {
		return "ERROR: " + r.Text
	}
	return r.Text
}

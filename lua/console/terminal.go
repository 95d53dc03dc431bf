package console

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"

	"github.com/peterh/liner"
	"golang.org/x/term"

	"github.com/hearthcache/hearth/engine/textfile"
)

const continuationPrompt = ">> "

// Print writes a reply for a person: results to stdout, errors and hints to stderr.
// With JSON, stdout gets the results alone.
func (r Reply) Print(style Style, stdout, stderr io.Writer) {
	printed, results := stdout, stdout
	if style == JSON {
		printed = stderr
	}
	if r.Failed {
		results = stderr
	}
	_, _ = io.WriteString(printed, r.Printed) // there is nowhere left to report to
	if text := r.plain(); text != "" {
		_, _ = fmt.Fprintln(results, text)
	}
	if r.Hint != "" {
		_, _ = fmt.Fprintln(stderr, "-- "+r.Hint)
	}
}

// RunScript evaluates the commands in a stream, each of one or more lines, and
// stops at the first that fails. It reports whether all succeeded.
func RunScript(evaluator Evaluator, style Style, script io.Reader, stdout, stderr io.Writer) bool {
	var pending string
	var last Reply
	errFailed := errors.New("a command failed")
	err := textfile.Lines(script, func(number int, line []byte) error {
		if number == 1 && bytes.HasPrefix(line, []byte("#!")) {
			return nil
		}
		if last = evaluator.Evaluate(pending+string(line), style); last.Incomplete {
			pending += string(line) + "\n"
			return nil
		}
		pending = ""
		if last.Failed {
			return errFailed
		}
		if style != JSON || len(bytes.TrimSpace(line)) > 0 {
			last.Print(style, stdout, stderr)
		}
		return nil
	})
	if err != nil && !errors.Is(err, errFailed) {
		last = Reply{Text: err.Error(), Failed: true}
	}
	if last.Failed {
		last.Print(style, stdout, stderr)
	}
	return !last.Failed
}

// IsTerminal reports whether standard input and output are a person's terminal.
func IsTerminal() bool {
	return term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd()))
}

// Terminal is a console on the process's terminal, with editing, history and completion.
type Terminal struct {
	evaluator   Evaluator
	editor      *liner.State
	historyPath string

	mu                sync.Mutex
	prompting, closed bool
}

// OpenTerminal takes over the terminal until Close. History is kept in the file at
// historyPath, if that is not empty.
func OpenTerminal(evaluator Evaluator, historyPath string) *Terminal {
	t := &Terminal{evaluator: evaluator, editor: liner.NewLiner(), historyPath: historyPath}
	t.editor.SetCtrlCAborts(true)
	t.editor.SetMultiLineMode(true)
	t.editor.SetTabCompletionStyle(liner.TabPrints)
	t.editor.SetWordCompleter(t.complete)
	if saved, err := os.ReadFile(historyPath); err == nil { //nolint:gosec // the user's own file
		_, _ = t.editor.ReadHistory(bytes.NewReader(saved)) // what could be read is kept
	}
	return t
}

// Close restores the terminal. It may be called while Run waits for input.
func (t *Terminal) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return
	}
	t.closed = true
	_ = t.editor.Close() // it never fails
	if t.prompting {
		_, _ = fmt.Fprintln(os.Stdout) // the shell's prompt would follow ours on the same line
	}
}

// setPrompting reports whether the terminal is still ours. A prompt after Close would change its mode again.
func (t *Terminal) setPrompting(on bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.prompting = on
	return !t.closed
}

// Run reads commands until Ctrl-D, or Ctrl-C outside a command of several lines.
func (t *Terminal) Run(style Style) {
	var lines []string
	for {
		label := prompt
		if len(lines) > 0 {
			label = continuationPrompt
		}
		if !t.setPrompting(true) {
			return
		}
		line, err := t.editor.Prompt(label)
		t.setPrompting(false)
		if errors.Is(err, liner.ErrPromptAborted) && len(lines) > 0 {
			lines = nil
			continue
		}
		if err != nil {
			_, _ = fmt.Fprintln(os.Stdout)
			return
		}
		if len(lines) == 0 && strings.TrimSpace(line) == "" {
			continue
		}
		lines = append(lines, line)
		if reply := t.evaluator.Evaluate(strings.Join(lines, "\n"), style); !reply.Incomplete {
			t.remember(lines)
			reply.Print(style, os.Stdout, os.Stderr)
			lines = nil
		}
	}
}

// remember adds a command to the history: as one line, unless that would change its meaning.
func (t *Terminal) remember(lines []string) {
	if joined := strings.Join(lines, " "); !strings.Contains(joined, "--") && !strings.Contains(joined, "]]") {
		lines = []string{joined}
	}
	for _, line := range lines {
		t.editor.AppendHistory(line)
	}
	if t.historyPath != "" {
		var history bytes.Buffer
		_, _ = t.editor.WriteHistory(&history)
		_ = os.WriteFile(t.historyPath, history.Bytes(), 0o600) // a console works without one
	}
}

func (t *Terminal) complete(line string, position int) (head string, names []string, tail string) {
	characters := []rune(line)
	before, tail := string(characters[:position]), string(characters[position:])
	head = strings.TrimRightFunc(before, func(r rune) bool {
		return strings.ContainsRune("_.:", r) || r >= '0' && r <= '9' || r|0x20 >= 'a' && r|0x20 <= 'z'
	})
	if operator := strings.LastIndex(before, ".."); operator >= len(head) {
		head = before[:operator+2]
	}
	return head, t.evaluator.Complete(before[len(head):]), tail
}

// StdinOptions configures Stdin.
type StdinOptions struct {
	// Quiet drops the banner, and the prompts of piped input.
	Quiet       bool
	HistoryPath string
	// Quit is called when a person ends the console. The end of piped input does not call it.
	Quit func()
}

// Stdin serves the process's standard input in the background. The caller must call
// restore before the process exits.
func Stdin(evaluator Evaluator, options StdinOptions) (restore func()) {
	if inBackground(os.Stdin) {
		return func() {}
	}
	piped := session{evaluator: evaluator, in: bufio.NewReader(os.Stdin), out: os.Stdout}
	if !options.Quiet {
		_, _ = fmt.Fprintln(os.Stdout, "Interactive mode:")
		piped.prompt = prompt
	}
	if !IsTerminal() {
		go func() { _ = piped.run() }() // it ends with the input
		return func() {}
	}
	terminal := OpenTerminal(evaluator, options.HistoryPath)
	go func() {
		terminal.Run(Text)
		options.Quit()
	}()
	return terminal.Close
}

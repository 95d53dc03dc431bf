// Package moduletest is `hearth test`. It gives each case of a Lua test file a real
// server on loopback, scripted origins and a virtual clock. library.lua is the
// hearth.test that the files require; the Go code is its clients and origins.
package moduletest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
)

// Options configures a run.
type Options struct {
	Out     io.Writer
	Verbose bool
	// Only, if set, is a text that the name of a case must hold.
	Only string
	// Timeout bounds one case, in real time.
	Timeout time.Duration
	// NewServer returns a server that logs and prints to output, and the function that stops it.
	NewServer func(clock engine.Clock, runDir string, output io.Writer) (*lua.Host, func(context.Context))
}

// result is how one pass over a file went. A pass runs the file, with one of its cases.
type result struct {
	// name is that of the case; empty if the pass ran none.
	name string
	// cases counts the file's cases that Options.Only allows, and declared all of them.
	cases, declared int
	// checked is set if the file has made a request or a check.
	checked bool
	failure string
	output  string
}

type runner struct {
	Options
	passed, failed int
}

// Run runs the files, and the *_test.lua files of the folders. It reports whether all passed.
func Run(paths []string, options Options) bool {
	r := &runner{Options: options}
	for _, path := range paths {
		files, err := testFiles(path)
		if err != nil {
			r.report(path, result{failure: err.Error()})
		}
		for _, file := range files {
			r.runFile(file)
		}
	}
	if r.passed+r.failed == 0 {
		fmt.Fprintf(r.Out, "no case has %q in its name\n", r.Only)
		return false
	}
	fmt.Fprintf(r.Out, "%d passed, %d failed\n", r.passed, r.failed)
	return r.failed == 0
}

func testFiles(path string) (files []string, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	if !info.IsDir() {
		return []string{path}, nil
	}
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), "_test.lua") {
			files = append(files, filepath.Join(path, entry.Name()))
		}
	}
	if err == nil && files == nil {
		err = errors.New("the folder holds no *_test.lua file")
	}
	return files, err
}

func (r *runner) runFile(path string) {
	for n, cases := 1, 1; n <= cases; n++ {
		outcome, err := r.runCase(path, n)
		if err != nil {
			outcome.failure = err.Error()
		}
		if outcome.failure == "" && outcome.declared == 0 && !outcome.checked {
			outcome.failure = "the file tests nothing: it needs a test.case, as 'hearth test --help' shows"
		}
		if outcome.name != "" || outcome.failure != "" || outcome.declared == 0 && r.Only == "" {
			r.report(path, outcome)
		}
		cases = outcome.cases
	}
}

func (r *runner) report(path string, outcome result) {
	title := strings.TrimSuffix(path+": "+outcome.name, ": ")
	if outcome.failure == "" {
		r.passed++
		fmt.Fprintf(r.Out, "ok    %s\n", title)
	} else {
		r.failed++
		fmt.Fprintf(r.Out, "FAIL  %s\n%s", title, indent(outcome.failure))
	}
	if outcome.failure != "" || r.Verbose {
		fmt.Fprint(r.Out, indent(outcome.output))
	}
}

// indent also shortens the paths that lie in the working folder.
func indent(text string) (indented string) {
	if dir, err := os.Getwd(); err == nil && filepath.Dir(dir) != dir {
		text = strings.ReplaceAll(text, dir+string(filepath.Separator), "")
	}
	for line := range strings.Lines(text) {
		indented += "      " + strings.TrimSuffix(line, "\n") + "\n"
	}
	return indented
}

package app

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"math"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/cmd/internal/moduletest"
	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
)

const testUsage = `Usage: hearth test [-v] [--run TEXT] FILE...

Runs Lua tests of modules. Each test.case gets a new server on loopback, with scripted
origins and a clock that moves only when the test says so. A folder stands for the
*_test.lua files in it. Exits with 1 if a test fails, and names its file and line.

  local test = require('hearth.test')
  modules = { 'my_module' }
  test.case('the second request is a hit', function()
    test.http('/page')
    test.equal(test.http('/page').outcome, 'hit')
  end)
`

func (p program) runTest(args []string) int {
	options := moduletest.Options{Out: os.Stdout, NewServer: p.newTestServer}
	flags := pflag.NewFlagSet("hearth test", pflag.ContinueOnError)
	flags.BoolVarP(&options.Verbose, "verbose", "v", false, "show the log and the output of tests that pass too")
	flags.StringVar(&options.Only, "run", "", "run only the cases whose name holds `TEXT`")
	flags.DurationVar(&options.Timeout, "timeout", time.Minute, "the real time that one case may take")
	if code, ok := parseFlags(flags, testUsage, args, math.MaxInt); !ok {
		return code
	}
	if flags.NArg() == 0 {
		return misused(flags, errors.New("name a test file, or a folder of them"))
	}
	if !moduletest.Run(flags.Args(), options) {
		return exitFailure
	}
	return exitOK
}

func (p program) newTestServer(clock engine.Clock, runDir string, output io.Writer) (*lua.Host, func(context.Context)) {
	level := &slog.LevelVar{}
	s := p.newStack(newEngine(clock, newLogger(output, level)), lua.Options{RunDir: runDir, LogLevel: level, Stdout: output})
	return s.host, func(ctx context.Context) {
		s.drain(ctx)
		s.close()
	}
}

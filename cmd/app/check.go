package app

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/lua"
)

const checkUsage = `Usage: hearth check [--knot] -c FILE

Evaluates a config as the server would, without binding a socket or asking an origin.
Exits with 0 if it would load, and with 1 and the cause if not.
`

func (p program) runCheck(args []string) int {
	flags := pflag.NewFlagSet("hearth check", pflag.ContinueOnError)
	path := flags.StringP("config", "c", "", "the Lua config")
	var knot bool
	addKnotFlag(flags, &knot)
	if code, ok := parseFlags(flags, checkUsage, args, 1); !ok {
		return code
	}
	if (*path == "") == (flags.NArg() == 0) {
		return misused(flags, errors.New("name one config"))
	}
	*path += flags.Arg(0)
	s := p.newStack(newEngine(nil, newLogger(os.Stderr, &slog.LevelVar{})), lua.Options{RunDir: defaultRunDir(), Knot: knot})
	defer s.close()
	if err := s.host.Check(lua.Source{Path: *path}); err != nil {
		return configFailed(err)
	}
	fmt.Printf("%s: ok\n", *path)
	return exitOK
}

func configFailed(err error) int {
	fmt.Fprintf(os.Stderr, "error while loading config: %v\n", err)
	return exitFailure
}

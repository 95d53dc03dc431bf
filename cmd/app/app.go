// Package app is the hearth command: its flags, subcommands, signals and wiring.
// A binary with Go modules of its own is a main function that calls Main.
package app

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache"
)

// Exit codes.
const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

// version is set by the linker in a release build.
var version string

const usage = `Usage:
  hearth [-c FILE] [-n] [-q] [-v] [RUNDIR]   serve; standard input is a Lua console unless -n
  hearth --knot -c kresd.conf                the same, from Knot Resolver's defaults
  hearth demo                                all three protocols on built-in origins, with traffic
  hearth check -c FILE                       evaluate a config, bind nothing
  hearth ctl [-s SOCKET] [LUA]               one command for a running server, or a console
  hearth status | reload | stop [-s SOCKET]  act on the running server
  hearth replay -c FILE LOG                  run a request log through a config
  hearth test FILE...                        run Lua tests of modules
  hearth version

RUNDIR holds the cache's snapshot and control.sock. Each command has --help.
`

// program is the command, with the modules that a custom binary adds.
type program struct {
	extra []*engine.ModuleSpec
	// diskMarks is set for a server that has a RUNDIR of its own.
	diskMarks *diskcache.Marks
}

// Main runs the command line and exits. A config loads the extra modules by name,
// as it does the built-in ones. One that has a built-in's name takes its place.
func Main(extra ...*engine.ModuleSpec) {
	if err := checkModules(extra); err != nil {
		fmt.Fprintf(os.Stderr, "hearth: %v\n", err)
		os.Exit(exitFailure)
	}
	os.Exit(program{extra: extra}.run(os.Args[1:]))
}

func (p program) subcommands() map[string]func(args []string) int {
	return map[string]func([]string) int{
		"demo": p.runDemo, "check": p.runCheck, "ctl": runCtl, "replay": p.runReplay, "test": p.runTest, "version": runVersion,
		"status": manage("status", "Shows what the running server listens on, and how its cache is doing.", showStatus),
		"reload": manage("reload", "Has the running server load its config again. A bad config changes nothing.", reloadServer),
		"stop":   manage("stop", "Stops the running server, and waits until it has saved its cache.", stopServer),
		"help":   func([]string) int { return p.runServe([]string{"--help"}) },
	}
}

func (p program) run(args []string) int {
	if len(args) > 0 {
		if subcommand := p.subcommands()[args[0]]; subcommand != nil {
			return subcommand(args[1:])
		}
	}
	return p.runServe(args)
}

// parseFlags reports false, with the exit code, if the command should not go on.
// help is printed above the flags.
func parseFlags(flags *pflag.FlagSet, help string, args []string, mostArguments int) (code int, ok bool) {
	flags.SortFlags = false
	flags.Usage = func() { fmt.Printf("%s\nFlags:\n%s", help, flags.FlagUsages()) }
	err := flags.Parse(args)
	if err == nil && flags.NArg() > mostArguments {
		err = fmt.Errorf("unexpected argument %q", flags.Arg(mostArguments))
	}
	switch {
	case errors.Is(err, pflag.ErrHelp):
		return exitOK, false
	case err != nil:
		return misused(flags, err), false
	}
	return exitOK, true
}

func misused(flags *pflag.FlagSet, err error) int {
	fmt.Fprintf(os.Stderr, "%s: %v\nTry '%s --help'.\n", flags.Name(), err, flags.Name())
	return exitUsage
}

func runVersion(args []string) int {
	flags := pflag.NewFlagSet("hearth version", pflag.ContinueOnError)
	if code, ok := parseFlags(flags, "Usage: hearth version\n", args, 0); !ok {
		return code
	}
	fmt.Printf("hearth %s (%s, %s/%s)\n", currentVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return exitOK
}

func currentVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "0.1.0-dev"
}

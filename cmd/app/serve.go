package app

import (
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/coreos/go-systemd/v22/activation"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/snapshot"
	"github.com/hearthcache/hearth/lua"
	"github.com/hearthcache/hearth/modules/diskcache"
)

// builtInConfig serves when no config is named.
const builtInConfig = `
net.listen('127.0.0.1', 5300)
net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })
modules = { predict = { window = 15, period = 96 } }
`

type serveOptions struct {
	source                    lua.Source
	runDir                    string
	noConsole, quiet, verbose bool
	knot                      bool
	// prepare, if set, is called before the config is loaded.
	prepare func(*stack) error
	// ready, if set, is called once the server takes requests, before the console starts.
	ready func(*stack)
	// stopping, if set, is called before the server stops taking requests.
	stopping func()
}

func (p program) runServe(args []string) int {
	var options serveOptions
	flags := pflag.NewFlagSet("hearth", pflag.ContinueOnError)
	flags.StringVarP(&options.source.Path, "config", "c", "", "the Lua config (default: DNS on 127.0.0.1:5300, the dashboard on 127.0.0.1:8453)")
	flags.BoolVarP(&options.noConsole, "noninteractive", "n", false, "do not read standard input")
	flags.BoolVarP(&options.quiet, "quiet", "q", false, "no banner and no prompts on the console")
	flags.BoolVarP(&options.verbose, "verbose", "v", false, "log at the level 'debug'")
	addKnotFlag(flags, &options.knot)
	showVersion := flags.BoolP("version", "V", false, "print the version")
	if code, ok := parseFlags(flags, usage, args, 1); !ok {
		return code
	}
	if *showVersion {
		return runVersion(nil)
	}
	if options.source.Path == "" && !options.knot {
		options.source.Text = builtInConfig
	}
	if options.runDir = flags.Arg(0); options.runDir == "" {
		options.runDir = defaultRunDir()
	} else if err := p.checkRunDirArgument(options.runDir, flags.Changed("config")); err != nil {
		return misused(flags, err)
	}
	return p.serve(options)
}

// addKnotFlag has the flag on by default in a binary that stands in for kresd.
func addKnotFlag(flags *pflag.FlagSet, knot *bool) {
	asKresd := strings.TrimSuffix(filepath.Base(os.Args[0]), ".exe") == "kresd"
	flags.BoolVar(knot, "knot", asKresd, "start from Knot Resolver's defaults: recursion, validation, and ports 53 and 853")
}

// checkRunDirArgument keeps a slip from becoming a folder and a default server.
func (p program) checkRunDirArgument(argument string, hasConfig bool) error {
	info, err := os.Stat(argument)
	if err == nil && !info.IsDir() || err != nil && strings.HasSuffix(argument, ".lua") {
		return fmt.Errorf("%s is not a folder; to name a config, write -c %s", argument, argument)
	}
	if err == nil {
		return nil
	}
	asFolder := "For a RUNDIR of that name, write ./" + argument
	switch argument {
	case "status", "reload", "stop":
		return fmt.Errorf("write `hearth %s`, with the command first and no config. %s", argument, asFolder)
	case "start", "restart":
		return fmt.Errorf("unknown command %q; `hearth -c FILE` starts a server, and `hearth stop` stops it. %s", argument, asFolder)
	}
	commands := slices.Collect(maps.Keys(p.subcommands()))
	if hasConfig { // these take none, so `hearth -c FILE state` means a folder
		commands = slices.DeleteFunc(commands, func(name string) bool { return slices.Contains([]string{"status", "reload", "stop", "test"}, name) })
	}
	switch nearest := engine.Nearest(argument, commands); nearest {
	case "":
		return nil
	case argument:
		return fmt.Errorf("the command %q must come before the flags. %s", argument, asFolder)
	default:
		return fmt.Errorf("unknown command %q; did you mean %q? %s", argument, nearest, asFolder)
	}
}

// serve runs a server until a signal or quit() ends it.
func (p program) serve(options serveOptions) int {
	level := &slog.LevelVar{}
	if options.verbose {
		level.Set(slog.LevelDebug)
	}
	log := newLogger(os.Stderr, level)
	// net/http's client reports origins' stray bytes through the log package, once for each response.
	slog.SetDefault(log)
	slog.SetLogLoggerLevel(slog.LevelDebug)
	logging.Disable() // go-redis would repeat, past our logger, the failures that shared_cache reports
	// Signals that come while the config loads wait here.
	stop, hangUp := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stop, os.Interrupt, syscall.SIGTERM)
	signal.Notify(hangUp, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a closed log pipe must not end the server

	dir, err := openRunDir(options.runDir)
	if err != nil {
		fmt.Fprintf(os.Stderr, "hearth: %v\n", err)
		return exitFailure
	}
	defer dir.close()
	ending := newShutdown(stop, log)
	defer ending.begin()
	eng := newEngine(nil, log)
	// RESP entries are not kept: nothing could say which keys were written meanwhile.
	keeper := snapshot.New(eng, dir.root, "dns", "http")
	p.diskMarks = diskcache.NewMarks(dir.root)
	keeper.OnPurge(p.diskMarks.NotePurge)
	s := p.newStack(eng, lua.Options{
		Inherited: activation.Files(true), RunDir: dir.path, LogLevel: level, Quit: ending.begin, HandOver: dir.handOver,
		Knot: options.knot, Persist: keeper.SetInterval, Save: keeper.Save, Resized: newMemoryGovernor().resized,
	})
	defer func() {
		if !ending.stuck {
			s.close()
		}
	}()
	if options.prepare != nil {
		if err := options.prepare(s); err != nil {
			fmt.Fprintf(os.Stderr, "hearth: %v\n", err)
			return exitFailure
		}
	}
	control, err := dir.bindControl(s.host)
	if err != nil {
		fmt.Fprintf(os.Stderr, "hearth: %v\n", err)
		return exitFailure
	}
	var failure error
	if !ending.await(func() { failure = s.host.Load(options.source) }) {
		return exitFailure
	}
	if failure != nil {
		control.Shutdown(ending.draining)
		return configFailed(failure)
	}
	defer keeper.Close()
	control.Serve()
	releaseBinaryPages()
	notifyServiceManager("READY=1")
	if options.ready != nil {
		options.ready(s)
	}
	if !options.noConsole {
		defer s.host.ServeConsole(options.quiet)()
	}

	for ending.begun.Err() == nil {
		select {
		case <-hangUp:
			notifyServiceManager(reloadingNotice())
			if !ending.await(func() { _ = s.host.Reload() }) { // it logs its own failure
				return exitFailure
			}
			notifyServiceManager("READY=1")
		case <-ending.begun.Done():
		}
	}

	notifyServiceManager("STOPPING=1")
	if options.stopping != nil {
		options.stopping()
	}
	if !ending.await(func() {
		s.drain(ending.draining)
		control.Shutdown(ending.draining)
	}) {
		return exitFailure
	}
	return exitOK
}

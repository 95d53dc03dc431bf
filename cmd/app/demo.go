package app

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/cmd/internal/demo"
)

const demoUsage = `Usage: hearth demo [-n]

Caches DNS, Redis and HTTP from built-in origins, sends a little traffic, and
gives a console. It uses only loopback and leaves nothing behind.
`

func (p program) runDemo(args []string) int {
	var options serveOptions
	flags := pflag.NewFlagSet("hearth demo", pflag.ContinueOnError)
	flags.BoolVarP(&options.noConsole, "noninteractive", "n", false, "do not read standard input")
	if code, ok := parseFlags(flags, demoUsage, args, 0); !ok {
		return code
	}
	code, err := p.serveDemo(options)
	if err != nil {
		fmt.Fprintf(os.Stderr, "hearth demo: %v\n", err)
	}
	return code
}

func (p program) serveDemo(options serveOptions) (code int, err error) {
	if options.runDir, err = os.MkdirTemp("", demoDirPrefix); err != nil {
		return exitFailure, err
	}
	defer os.RemoveAll(options.runDir)
	d, err := demo.Start()
	if err != nil {
		return exitFailure, err
	}
	defer d.Close()
	// A real file, so that the user can read it, edit it and reload().
	options.source.Path = filepath.Join(options.runDir, "config.lua")
	if err := os.WriteFile(options.source.Path, []byte(d.Config()), 0o600); err != nil {
		return exitFailure, err
	}

	var traffic sync.WaitGroup
	ctx, stopTraffic := context.WithCancel(context.Background())
	defer stopTraffic()
	options.prepare = func(s *stack) error { return demo.UseHierarchy(s.host.DNS) }
	options.ready = func(*stack) {
		fmt.Print(d.Guide(options.source.Path, filepath.Join(options.runDir, controlSocketName)))
		traffic.Go(func() { d.Drive(ctx) })
	}
	options.stopping = func() {
		stopTraffic()
		traffic.Wait()
	}
	return p.serve(options), nil
}

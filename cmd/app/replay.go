package app

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/hearthcache/hearth/cmd/internal/replay"
	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
	"github.com/hearthcache/hearth/protocols/resp"
)

const replayUsage = `Usage: hearth replay [-c FILE] [flags] LOG

Runs a request log through the config's modules on a virtual clock, with a simulated origin,
and prints the result beside that of a plain cache. Nothing is bound or sent.

LOG may be gzipped, and - is standard input. Its format is detected, among:
` + requestlog.FormatList + ".\n"

// replayGCPercent trades memory for time, because a replay makes garbage as fast as the processor allows.
const replayGCPercent = 300

type replayCommand struct {
	program
	options  replay.Options
	source   lua.Source
	logPath  string
	htmlPath string
	asJSON   bool
}

func (p program) runReplay(args []string) int {
	c := replayCommand{program: p}
	flags := pflag.NewFlagSet("hearth replay", pflag.ContinueOnError)
	flags.StringVarP(&c.source.Path, "config", "c", "", "the Lua config in `FILE` (default: the built-in one, which loads predict)")
	flags.StringVar(&c.options.Protocol, "protocol", "", "dns, resp or http, for a log that could be of any (default: what the config's modules act on)")
	ttl := flags.String("ttl", "", "every response's lifetime, in `SECONDS` (default: no expiry)")
	latency := flags.String("latency", "30", "how long a prefetch takes to land, in `MS`")
	flags.IntVar(&c.options.Entries, "entries", 0, "bound the cache to `N` entries instead of cache.size")
	sweeps := flags.StringArray("sweep", nil, "also try each value of `NAME=A,B,C`, such as predict.window=5,15,30; may be repeated")
	flags.BoolVar(&c.asJSON, "json", false, "print JSON")
	flags.StringVar(&c.htmlPath, "html", "", "also write a page with charts to `FILE`")
	if code, ok := parseFlags(flags, replayUsage, args, 1); !ok {
		return code
	}
	if err := c.complete(flags, *ttl, *latency, *sweeps); err != nil {
		return misused(flags, err)
	}
	if err := c.run(); err != nil {
		fmt.Fprintf(os.Stderr, "hearth replay: %v\n", err)
		return exitFailure
	}
	return exitOK
}

func (c *replayCommand) complete(flags *pflag.FlagSet, ttl, latency string, sweeps []string) (err error) {
	c.logPath, c.options.Protocol = flags.Arg(0), strings.ToLower(c.options.Protocol)
	switch {
	case c.logPath == "":
		return errors.New("name a log, or - for standard input")
	case c.options.Protocol != "" && !slices.Contains(replay.Protocols(), c.options.Protocol):
		return fmt.Errorf("--protocol must be dns, resp or http, not %q", c.options.Protocol)
	case flags.Changed("entries") && c.options.Entries < 1:
		return errors.New("--entries must be at least 1")
	case sameFile(c.htmlPath, c.logPath) || sameFile(c.htmlPath, c.source.Path):
		return fmt.Errorf("--html would overwrite %s", c.htmlPath)
	}
	if c.options.TTL = engine.Forever; flags.Changed("ttl") {
		if c.options.TTL, err = replay.ParseTTL(ttl); err != nil {
			return fmt.Errorf("--%w", err)
		}
	}
	if c.options.Latency, err = replay.ParseLatency(latency); err != nil {
		return fmt.Errorf("--%w", err)
	}
	if c.options.Config = c.source.Path; c.source.Path == "" {
		c.source.Text = builtInConfig
	}
	c.options.Start, c.options.Reader = c.startServer, requestlog.Reader{Classify: resp.Classifier(), Today: time.Now()}
	c.options.Variants, err = replay.ParseSweeps(sweeps)
	return err
}

func sameFile(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}

func (c *replayCommand) run() error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(replayGCPercent)
	}
	report, err := c.replayLog()
	if err != nil {
		return err
	}
	if c.asJSON {
		for _, remark := range report.Remarks() {
			fmt.Fprintln(os.Stderr, remark)
		}
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(report)
	} else {
		err = report.WriteText(os.Stdout)
	}
	if err != nil || c.htmlPath == "" {
		return err
	}
	var page bytes.Buffer
	title := filepath.Base(c.logPath)
	if c.logPath == "-" {
		title = "standard input"
	}
	if err := report.WriteHTML(&page, title); err != nil {
		return err
	}
	return os.WriteFile(c.htmlPath, page.Bytes(), 0o644)
}

func (c *replayCommand) replayLog() (*replay.Report, error) {
	file := os.Stdin
	if c.logPath != "-" {
		var err error
		if file, err = os.Open(c.logPath); err != nil {
			return nil, err
		}
		defer file.Close()
	}
	var log io.Reader = file
	if term.IsTerminal(int(os.Stderr.Fd())) {
		bar := newProgressBar(file)
		defer func() { _ = bar.Clear() }() // only a terminal's looks are at stake
		log = io.TeeReader(file, bar)
	}
	report, err := replay.Replay(log, c.options)
	if err != nil && !errors.As(err, &replay.ConfigError{}) {
		err = fmt.Errorf("%s: %w", c.logPath, err)
	}
	return report, err
}

func newProgressBar(file *os.File) *progressbar.ProgressBar {
	size := int64(-1) // a spinner
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		size = info.Size()
	}
	return progressbar.NewOptions64(size,
		progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetDescription("replaying"), progressbar.OptionShowBytes(true),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(), progressbar.OptionSetSpinnerChangeInterval(0))
}

func (c *replayCommand) startServer(clock engine.Clock, speak bool) (replay.Server, error) {
	out, level := io.Discard, &slog.LevelVar{}
	if speak {
		out = os.Stderr
	}
	s := c.newStack(newEngine(clock, newLogger(out, level)), lua.Options{Offline: true, Stdout: out, LogLevel: level, RunDir: defaultRunDir()})
	for _, spec := range s.host.Modules {
		if spec.Name == "shared_cache" {
			spec.New = nil // it would put made-up responses into a real fleet's tier
		}
	}
	if err := s.host.Load(c.source); err != nil {
		s.close()
		return replay.Server{}, err
	}
	return replay.Server{Engine: s.engine, Sizing: s.host.Sizing, Run: s.host.Run, Routes: s.host.Routes, Close: func() {
		s.drain(context.Background())
		s.close()
	}}, nil
}

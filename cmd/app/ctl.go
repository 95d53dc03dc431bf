package app

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/hearthcache/hearth/lua/console"
)

// exitUnreachable tells a script that it was not its command that failed.
const exitUnreachable = 3

const ctlUsage = `Usage: hearth ctl [-s SOCKET] [--json] [LUA]

Runs LUA on a running server and prints the result. Without LUA it opens a console or,
if standard input is not a terminal, runs the commands there until one fails.
Exits with 0, with 1 after a Lua error, and with 3 if the server cannot be reached.

  hearth ctl 'cache.explain("example.com")'
  hearth ctl --json 'stats.list("dns.")'
`

func runCtl(args []string) int {
	flags := pflag.NewFlagSet("hearth ctl", pflag.ContinueOnError)
	socket := socketFlag(flags)
	asJSON := flags.BoolP("json", "j", false, "print results as JSON")
	if code, ok := parseFlags(flags, ctlUsage, args, len(args)); !ok {
		return code
	}
	server, err := connect(*socket)
	if err != nil {
		fmt.Fprintf(os.Stderr, "hearth ctl: %v\n", err)
		return exitUnreachable
	}
	client := server.Client
	defer client.Close()
	style := console.Text
	if *asJSON {
		style = console.JSON
	}
	switch succeeded := converse(client, style, flags.Args()); {
	case succeeded:
		return exitOK
	case client.Err() != nil:
		return exitUnreachable
	}
	return exitFailure
}

// converse runs the command that words make up or, with none, those on standard input.
func converse(client *console.Client, style console.Style, words []string) (succeeded bool) {
	if len(words) > 0 {
		reply := client.Evaluate(strings.Join(words, " "), style)
		reply.Print(style, os.Stdout, os.Stderr)
		return !reply.Failed
	}
	if !console.IsTerminal() {
		return console.RunScript(client, style, os.Stdin, os.Stdout, os.Stderr)
	}
	_ = os.MkdirAll(defaultRunDir(), 0o700) // a console works without a history
	terminal := console.OpenTerminal(client, filepath.Join(defaultRunDir(), console.HistoryName))
	defer terminal.Close()
	fmt.Println("help() lists what you can type. Ctrl-D leaves; quit() stops the server.")
	terminal.Run(style)
	return true
}

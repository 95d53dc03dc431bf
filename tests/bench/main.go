//go:build linux

// Bench measures Hearth beside Debian's DNS, Redis and HTTP caches: go run ./tests/bench --help
package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"
)

const usage = `Usage: go run ./tests/bench [flags]

Installs the peers, then runs them and Hearth in a namespace that has only loopback. The server
under test has one core; the load and the origin share another. Servers take turns within each
round. The report, in Markdown, goes to standard output. The full run takes about ten minutes.
`

// binaryVariable carries Hearth's path into the namespace, and marks the process that runs there.
const binaryVariable = "HEARTH_BENCH_BINARY"

type options struct {
	workloads, servers []string
	rounds             int
	duration           time.Duration
	profileDir         string
	baseline           string
}

func main() {
	var o options
	pflag.CommandLine.SortFlags = false
	pflag.StringSliceVarP(&o.workloads, "workloads", "w", []string{"*"}, "names or patterns, such as 'dns-*,http-hit'")
	pflag.StringSliceVarP(&o.servers, "servers", "s", []string{"*"}, "names or patterns, such as hearth,nginx")
	pflag.IntVarP(&o.rounds, "rounds", "r", 5, "turns of each server")
	pflag.DurationVarP(&o.duration, "duration", "d", 3*time.Second, "length of a turn, in whole seconds")
	pflag.StringVarP(&o.profileDir, "profile", "p", "", "after the rounds, save Hearth's CPU and heap profiles in this `folder`")
	pflag.StringVarP(&o.baseline, "baseline", "b", "", "also measure this hearth `binary`, as the server 'baseline'")
	pflag.Usage = func() {
		fmt.Printf("%s\nFlags:\n%s\nWorkloads and their servers:\n", usage, pflag.CommandLine.FlagUsages())
		for _, w := range workloads() {
			fmt.Printf("  %-14s %s: %s\n", w.name, w.about, strings.Join(serverNames(w), ", "))
		}
	}
	pflag.Parse()
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(o options) error {
	switch {
	case pflag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q; choose workloads with -w", pflag.Arg(0))
	case o.rounds < 1:
		return errors.New("--rounds must be at least 1")
	case o.duration < time.Second || o.duration > time.Minute || o.duration%time.Second != 0:
		return errors.New("--duration must be whole seconds, from 1s to 60s")
	}
	chosen, err := choose(o)
	if err != nil {
		return err
	}
	if binary := os.Getenv(binaryVariable); binary != "" {
		return measureAll(o, binary, chosen)
	}
	return prepareAndEnter(chosen)
}

func choose(o options) (chosen []workload, err error) {
	var names, servers []string
	for _, w := range workloads() {
		names = append(names, w.name)
		if !matches(o.workloads, w.name) {
			continue
		}
		if o.baseline != "" {
			baseline := w.contenders[0]
			baseline.name, baseline.binary = "baseline", o.baseline
			w.contenders = append(w.contenders, baseline)
		}
		servers = append(servers, serverNames(w)...)
		w.contenders = slices.DeleteFunc(w.contenders, func(c contender) bool { return !matches(o.servers, c.name) })
		if len(w.contenders) > 0 {
			chosen = append(chosen, w)
		}
	}
	if err := allMatch("workload", o.workloads, names); err != nil {
		return nil, err
	}
	slices.Sort(servers)
	return chosen, allMatch("server of these workloads", o.servers, slices.Compact(servers))
}

func matches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // a malformed pattern matches nothing, which allMatch reports
		return matched
	})
}

func allMatch(kind string, patterns, names []string) error {
	for _, pattern := range patterns {
		if !slices.ContainsFunc(names, func(name string) bool { return matches([]string{pattern}, name) }) {
			return fmt.Errorf("%q matches no %s; there are: %s", pattern, kind, strings.Join(names, ", "))
		}
	}
	return nil
}

func serverNames(w workload) (names []string) {
	for _, c := range w.contenders {
		names = append(names, c.name)
	}
	return names
}

// prepareAndEnter does what needs the network, then becomes a new run of this program that has none.
// That run is the first process of its own PID namespace, so no server outlives it.
func prepareAndEnter(chosen []workload) error {
	module, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return fmt.Errorf("run this inside the checkout: %w", err)
	}
	root := strings.TrimSpace(string(module))
	packages := filepath.Join(root, ".build", "bench", "packages.txt")
	if err := errors.Join(os.MkdirAll(filepath.Dir(packages), 0o750), os.WriteFile(packages, []byte(packageList(chosen)), 0o600)); err != nil {
		return err
	}
	binary := filepath.Join(root, ".build", "bench", "hearth")
	for _, step := range [][]string{{"tests/run", "--install", packages}, {"go", "build", "-trimpath", "-o", binary, "./cmd/hearth"}} {
		cmd := exec.Command(step[0], step[1:]...)
		cmd.Dir, cmd.Env = root, append(os.Environ(), "CGO_ENABLED=0")
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stderr, os.Stderr
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("%s: %w", cmd, err)
		}
	}
	self, selfErr := os.Executable()
	unshare, unshareErr := exec.LookPath("unshare")
	if err := errors.Join(selfErr, unshareErr); err != nil {
		return err
	}
	args := []string{"unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"}
	if os.Geteuid() != 0 {
		args = append(args, "--map-root-user")
	}
	// Debian keeps servers off an ordinary user's PATH.
	if err := errors.Join(os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin"), os.Setenv(binaryVariable, binary)); err != nil {
		return err
	}
	return syscall.Exec(unshare, slices.Concat(args, []string{self}, os.Args[1:]), os.Environ())
}

// packageList has the form of tests/*/packages.txt.
func packageList(chosen []workload) string {
	lines := []string{"ip iproute2", "taskset util-linux"}
	for _, w := range chosen {
		lines = append(lines, w.protocol.generator, w.protocol.origin.debian)
		for _, c := range w.contenders {
			lines = append(lines, c.debian)
		}
	}
	return strings.Join(lines, "\n") + "\n"
}

// raiseLoopback refuses to go on outside a new namespace, because some peers reach outward by default.
func raiseLoopback() error {
	if interfaces, err := net.Interfaces(); err != nil || os.Getpid() != 1 ||
		slices.ContainsFunc(interfaces, func(i net.Interface) bool { return i.Flags&net.FlagUp != 0 }) {
		return fmt.Errorf("%s is for the benchmark's own use; unset it", binaryVariable)
	}
	_, err := output(exec.Command("ip", "link", "set", "lo", "up"))
	return err
}

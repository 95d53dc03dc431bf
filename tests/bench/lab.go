//go:build linux

package main

import (
	"cmp"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

//go:embed configs
var configs embed.FS

const (
	firstPort    = 12000
	portsEach    = 4
	startTimeout = 30 * time.Second

	hearthSettings = "cache.size = 1 * GB\ncache.persist = false\n"
	// The profiling listener takes the last of a server's ports.
	profileSettings = "net.listen('127.0.0.1', @PORT@ + 3, { kind = 'webmgmt' })\nmodules = { http = { pprof = true } }\n"
)

// A lab is the namespace with its two cores and its folder in memory.
type lab struct {
	options
	binary, dir         string
	serverCPU, otherCPU int
	serial              int
}

func newLab(o options, binary string) (*lab, error) {
	if err := raiseLoopback(); err != nil {
		return nil, err
	}
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return nil, err
	}
	var cpus []int
	for cpu := 0; len(cpus) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	if len(cpus) < 2 {
		return nil, errors.New("the benchmark needs two cores")
	}
	// The mount is the namespace's own, so no disk is measured and no file is left behind.
	l := &lab{options: o, binary: binary, dir: "/dev/shm", otherCPU: cpus[0], serverCPU: cpus[len(cpus)-1]}
	if err := unix.Mount("bench", l.dir, "tmpfs", 0, ""); err != nil {
		return nil, fmt.Errorf("mounting a tmpfs: %w", err)
	}
	return l, nil
}

// unique returns a number that it has not returned before.
func (l *lab) unique() int {
	l.serial++
	return l.serial
}

func pinned(cpu int, dir string, command ...string) *exec.Cmd {
	cmd := exec.Command("taskset", append([]string{"-c", strconv.Itoa(cpu)}, command...)...)
	cmd.Dir = dir
	return cmd
}

func output(cmd *exec.Cmd) (string, error) {
	text, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, tail(string(text)))
	}
	return string(text), nil
}

func tail(text string) string { return strings.TrimSpace(text[max(0, len(text)-1500):]) }

// A server is a contender that runs.
type server struct {
	contender
	port   int
	dir    string
	cpu    int
	cmd    *exec.Cmd
	exited chan struct{}
	// startUp is the time from exec to the first right answer.
	startUp time.Duration
	// lastRate, in requests a second, sizes the next turn for a generator that takes a count.
	lastRate float64
	// lastCPUSeconds is what the latest run of a generator cost the server.
	lastCPUSeconds float64
}

func (l *lab) start(c contender, p protocol, cpu, originPort int) (*server, error) {
	s := &server{contender: c, port: firstPort + portsEach*l.unique(), cpu: cpu, exited: make(chan struct{})}
	s.dir = filepath.Join(l.dir, strconv.Itoa(s.port))
	fill := strings.NewReplacer("@PORT@", strconv.Itoa(s.port), "@TLSPORT@", strconv.Itoa(s.port+1),
		"@ORIGIN@", strconv.Itoa(originPort), "@DIR@", s.dir, "@PAGE@", page()).Replace
	if err := writeConfigs(s.dir, fill); err != nil {
		return nil, err
	}
	if c.lua != "" {
		config := hearthSettings + c.lua
		if l.profiles(c) {
			config += profileSettings
		}
		binary, err := filepath.Abs(cmp.Or(c.binary, l.binary))
		if err := errors.Join(err, os.WriteFile(filepath.Join(s.dir, "config.lua"), []byte(fill(config)), 0o600)); err != nil {
			return nil, err
		}
		c.command = []string{binary, "-n", "-c", "config.lua", "./run"}
	}
	log, err := os.Create(filepath.Join(s.dir, "output.log"))
	if err != nil {
		return nil, err
	}
	defer log.Close()
	s.cmd = pinned(cpu, s.dir, each(c.command, fill)...)
	s.cmd.Env, s.cmd.Stdout, s.cmd.Stderr = append(os.Environ(), each(c.env, fill)...), log, log
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	began := time.Now()
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = s.cmd.Wait() // an early exit is reported with the log
		close(s.exited)
	}()
	for err = p.ask(s.port); err != nil; err = p.ask(s.port) {
		if s.hasExited() || time.Since(began) > startTimeout {
			defer s.stop()
			return nil, s.explain(fmt.Errorf("no right answer after starting: %w", err))
		}
		time.Sleep(time.Millisecond)
	}
	s.startUp = time.Since(began)
	return s, nil
}

func (l *lab) profiles(c contender) bool { return l.profileDir != "" && c.lua != "" && c.binary == "" }

func each(texts []string, change func(string) string) (changed []string) {
	for _, text := range texts {
		changed = append(changed, change(text))
	}
	return changed
}

func writeConfigs(dir string, fill func(string) string) error {
	files, err := fs.ReadDir(configs, "configs")
	err = errors.Join(err, os.Mkdir(dir, 0o700))
	for _, file := range files {
		text, readErr := configs.ReadFile("configs/" + file.Name())
		err = errors.Join(err, readErr, os.WriteFile(filepath.Join(dir, file.Name()), []byte(fill(string(text))), 0o600))
	}
	return err
}

func (s *server) hasExited() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

func (s *server) explain(err error) error {
	log, _ := os.ReadFile(filepath.Join(s.dir, "output.log"))
	return fmt.Errorf("%s: %w\n%s", s.name, err, tail(string(log)))
}

func (s *server) stop() {
	for _, pid := range s.processes() {
		_ = syscall.Kill(pid, syscall.SIGKILL)
	}
	<-s.exited
	_ = os.RemoveAll(s.dir)
}

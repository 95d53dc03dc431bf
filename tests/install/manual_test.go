//go:build linux

package install

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func commands(t *testing.T) (names []string) {
	for _, match := range regexp.MustCompile(`(?m)^  hearth ([a-z]+(?: \| [a-z]+)*)`).FindAllStringSubmatch(harness.Run(t, "--help").Stdout, -1) {
		names = append(names, strings.Split(match[1], " | ")...)
	}
	return names
}

func TestManPageNamesEveryCommandAndFlag(t *testing.T) {
	t.Parallel()
	page := strings.ReplaceAll(read(t, harness.Root(t), ".release/hearth.1"), `\-`, "-")
	for _, command := range append(commands(t), "") {
		_, flags, _ := strings.Cut(harness.Run(t, strings.Fields(command+" --help")...).Stdout, "\nFlags:")
		assert.Contains(t, page, append(regexp.MustCompile(`--[a-z-]+`).FindAllString(flags, -1), "hearth "+command)...)
	}
}

func TestBashCompletesCommandsAndFlags(t *testing.T) {
	t.Parallel()
	const script = `source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _hearth "$1"; echo "${COMPREPLY[*]}"`
	for typed, want := range map[string]string{"st": "status stop", "--non": "--noninteractive", "ctl --s": "--socket", "replay --la": "--latency"} {
		args := append([]string{"-c", script, "-", filepath.Join(harness.Root(t), ".release/completions/hearth.bash"), harness.Binary(t)}, strings.Fields(typed)...)
		cmd := exec.Command(harness.Need(t, "bash"), args...)
		cmd.Env = harness.Command(t).Env
		if got := strings.TrimSpace(harness.Exec(t, cmd).Output()); got != want {
			t.Errorf("%q completes to %q, want %q", typed, got, want)
		}
	}
}

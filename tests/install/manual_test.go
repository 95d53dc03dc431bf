//go:build linux

package install

import (
	"os"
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

func TestShellsCompleteCommandsAndFlags(t *testing.T) {
	t.Parallel()
	// Each script gets the file and the typed words, and prints what is offered for the last.
	// Zsh's own compadd works only in the line editor.
	for shell, c := range map[string]struct{ file, script string }{
		"bash": {"hearth.bash", `source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _hearth "$1"; echo "${COMPREPLY[*]}"`},
		"fish": {"hearth.fish", `source $argv[1]; complete -C "$argv[2..]" | cut -f1`},
		"zsh": {"_hearth", `words=("$@") CURRENT=$# PREFIX=$@[-1]; compset() { false }; _files() { }
			compadd() { print -- ${(M)${(P)2}:#$PREFIX*} }; source $0`},
	} {
		bin := harness.TempDir(t)
		assert.NoError(t, os.Symlink(harness.Binary(t), filepath.Join(bin, "hearth")))
		for typed, want := range map[string]string{"st": "status stop", "--non": "--noninteractive", "ctl --s": "--socket", "replay --la": "--latency", "-c st": ""} {
			args := []string{"-c", c.script, filepath.Join(harness.Root(t), ".release/completions", c.file), "hearth"}
			if shell == "fish" {
				args = append([]string{"--no-config"}, args...)
			}
			cmd := exec.Command(harness.Need(t, shell), append(args, strings.Fields(typed)...)...)
			cmd.Dir, cmd.Env = bin, harness.Command(t).Env
			cmd.Env = append(cmd.Env, "PATH="+bin+":"+os.Getenv("PATH"))
			assert.Equal(t, shell+" completing "+typed, strings.Join(strings.Fields(harness.Exec(t, cmd).Output()), " "), want)
		}
	}
}

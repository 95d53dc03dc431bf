package command

import (
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// requests has the keys of each command in capitals.
func requests() []string {
	return []string{
		"get A", "mset A 1 B 2", "blpop A B 0", "eval s 2 A B c", "zunionstore A 2 B C weights 1 2", "xread count 1 streams A B 0 0",
		"xreadgroup group g c streams A >", "sort A by b limit 0 1 store B", "georadius A 0 0 1 km store B", "object encoding A",
		"lmpop 2 A B left", "migrate h 1 A 0 0", "bitop and A B C", "eval s 9 a", "eval s x a", "ping a",
	}
}

func checkKeys(t *testing.T, table *Table) {
	t.Helper()
	for _, request := range requests() {
		args := bytes.Fields([]byte(request))
		var want []int
		for i, arg := range args {
			if arg[0]-'A' < 26 {
				want = append(want, i)
			}
		}
		if got := table.Lookup(args).Keys(nil, args); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: keys at %v, want %v", request, got, want)
		}
	}
}

func TestBuiltinTable(t *testing.T) {
	table := Builtin()
	checkKeys(t, table)
	cacheable := 0
	for _, c := range table.commands {
		if c.Cacheable {
			cacheable++
		}
		for _, sub := range c.subcommands {
			if sub.Cacheable {
				t.Errorf("%s is cacheable", sub.Name)
			}
		}
	}
	if cacheable != 60 {
		t.Errorf("%d commands are cacheable, want 60", cacheable)
	}
	for request, blocks := range map[string]bool{
		"BLPOP q 0": true, "WAIT 1 0": true, "XREAD BLOCK 0 STREAMS s $": true, "XREAD STREAMS block 0": false, "XREADGROUP GROUP block c STREAMS s >": false,
	} {
		if args := bytes.Fields([]byte(request)); table.Lookup(args).Blocks(args) != blocks {
			t.Errorf("%s: blocks is not %v", request, blocks)
		}
	}
}

func askRedis(t *testing.T) *wire.Reader {
	t.Helper()
	server, err := exec.LookPath("redis-server")
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip("redis-server is not installed (tests/run installs it)")
	}
	socket := filepath.Join(t.TempDir(), "s")
	if err := exec.CommandContext(t.Context(), server, "--port", "0", "--save", "", "--unixsocket", socket).Start(); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() })
			_, _ = conn.Write([]byte("COMMAND\r\nHELLO 3\r\nCOMMAND\r\n"))
			return wire.NewReader(conn, 16<<20)
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func TestTableOfRedis(t *testing.T) {
	reader := askRedis(t)
	var replies [3]wire.Value
	for i := range replies {
		replies[i], _ = reader.Value()
	}
	for _, reply := range []wire.Value{replies[0], replies[2]} {
		table, err := FromReply(reply)
		if err != nil {
			t.Fatal(err)
		}
		checkKeys(t, table)
		if table.Described = false; strings.HasPrefix(string(replies[1].Get("version").Text), "7.0.") && !reflect.DeepEqual(table, Builtin()) {
			t.Error("the built-in table differs from that of Redis 7.0")
		}
	}
}

// oldRow is how a server before 7.0 describes a command that the table lacks.
const oldRow = "*1\r\n*6\r\n$6\r\nnewget\r\n:2\r\n*1\r\n+readonly\r\n:1\r\n:1\r\n:1\r\n"

func TestCommandWithoutTipsIsNotCached(t *testing.T) {
	reply, _ := wire.Parse([]byte(oldRow))
	table, err := FromReply(reply)
	if err != nil {
		t.Fatal(err)
	}
	args := bytes.Fields([]byte("NEWGET k"))
	if c := table.Lookup(args); c.Cacheable || !reflect.DeepEqual(c.Keys(nil, args), []int{1}) {
		t.Fatalf("got %+v", c)
	}
}

func FuzzKeys(f *testing.F) {
	for _, request := range append(requests(), "newget k") {
		f.Add(request, oldRow)
	}
	builtin := Builtin()
	f.Fuzz(func(t *testing.T, request, description string) {
		table := builtin
		if reply, err := wire.Parse([]byte(description)); err == nil {
			if described, err := FromReply(reply); err == nil {
				table = described
			}
		}
		args := bytes.Split([]byte(request), []byte(" "))
		if c := table.Lookup(args); c != nil {
			c.Blocks(args)
			for _, at := range c.Keys(nil, args) {
				if at < 1 || at >= len(args) {
					t.Fatalf("a key at %d of %d", at, len(args))
				}
			}
		}
	})
}

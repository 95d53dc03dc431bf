package console

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

type echo struct{}

func (echo) Evaluate(source string, _ Style) Reply { return Reply{Text: source} }
func (echo) Complete(path string) []string         { return []string{path} }

func FuzzSession(f *testing.F) {
	for _, seed := range []string{"a\r\n\n\nb\n", "__binary\na\n__json\nb", nativeSwitch + "\n\x03\x04\x00\x06"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input string) {
		var out bytes.Buffer
		s := session{evaluator: echo{}, in: bufio.NewReader(strings.NewReader(input)), out: &out, prompt: prompt}
		if err := s.run(); err == nil {
			t.Error("the session outlived its input")
		}
		if !strings.Contains(input, "__") && !strings.HasSuffix(out.String(), prompt) {
			t.Errorf("the output %q does not end in a prompt", &out)
		}
	})
}

func socketPath(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "hc") //nolint:usetesting // t.TempDir can be too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func serve(t *testing.T, path string) engine.Listener {
	t.Helper()
	listener, err := NewServer(echo{}).Listen(engine.Endpoint{Path: path})
	if err != nil {
		t.Fatal(err)
	}
	listener.Serve()
	t.Cleanup(func() { listener.Shutdown(context.Background()) })
	return listener
}

func TestListenReplacesOnlyADeadSocket(t *testing.T) {
	t.Parallel()
	path, file := socketPath(t), socketPath(t)
	dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	dead.SetUnlinkOnClose(false)
	_ = dead.Close()
	serve(t, path)
	if err := os.WriteFile(file, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for taken, want := range map[string]string{path: "in use by another server", file: "not a socket", path + strings.Repeat("x", 200): "longer than"} {
		if _, err := NewServer(echo{}).Listen(engine.Endpoint{Path: taken}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestClientReconnectsAfterARestart(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	first := serve(t, path)
	client, err := Dial(path)
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	first.Shutdown(t.Context())
	if reply := client.Evaluate("a", Text); !reply.Failed || client.Err() == nil {
		t.Errorf("with the server gone: %+v", reply)
	}
	serve(t, path)
	if reply := client.Evaluate("a\nb", Text); reply.Text != "a\nb" || client.Err() != nil {
		t.Errorf("with the server back: %+v", reply)
	}
}

func TestClientsPastTheLimitAreTurnedAway(t *testing.T) {
	t.Parallel()
	path := socketPath(t)
	serve(t, path)
	for range maxClients {
		client, err := Dial(path)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(client.Close)
	}
	conn, err := dial(path)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if reply, _ := io.ReadAll(conn); string(reply) != "ERROR: too many control connections\n" {
		t.Errorf("got %q", reply)
	}
}

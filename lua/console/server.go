package console

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/sockets"
)

const (
	maxClients   = 128 // on each socket
	writeTimeout = 30 * time.Second
	// maxSocketPath is what every system's sockaddr_un holds.
	maxSocketPath = 103
)

// Server is the front end for listeners of kind "control".
type Server struct {
	// Log hears of connections that cannot be accepted.
	Log *slog.Logger

	evaluator Evaluator
}

// NewServer returns a Server whose clients reach evaluator.
func NewServer(evaluator Evaluator) *Server {
	return &Server{Log: slog.Default(), evaluator: evaluator}
}

// Close does nothing: all that a Server holds belongs to its listeners.
func (*Server) Close() {}

// Listen creates a socket that only this user may open. It replaces one that a
// dead server left behind.
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	path := endpoint.Path
	if path == "" {
		return nil, fmt.Errorf("a control socket needs a path, not %s: whoever reaches it can run any code", endpoint)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: restrictBeforeBind}
	socket, err := config.Listen(context.Background(), "unix", path)
	if err != nil && len(path) > maxSocketPath {
		return nil, fmt.Errorf("control socket %s: the path is longer than the system allows (about %d bytes)", path, maxSocketPath)
	}
	if err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return &listener{log: s.Log, evaluator: s.evaluator, socket: socket, clients: map[net.Conn]struct{}{}}, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil //nolint:nilerr // binding reports whatever is wrong with the path
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("control socket %s: a file that is not a socket is in the way", path)
	}
	if conn, err := dial(path); err == nil {
		_ = conn.Close() // only a probe
		return fmt.Errorf("control socket %s is in use by another server: %w", path, syscall.EADDRINUSE)
	}
	// A listener that is closing may have removed it by now.
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

type listener struct {
	log       *slog.Logger
	evaluator Evaluator
	socket    net.Listener
	busy      sync.WaitGroup

	mu      sync.Mutex
	clients map[net.Conn]struct{}
	closed  bool
}

func (l *listener) Serve() {
	l.busy.Go(func() { sockets.Accept(l.socket, l.log, l.admit) })
}

func (l *listener) admit(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || len(l.clients) >= maxClients {
		_, _ = io.WriteString(impatientWriter{conn}, "ERROR: too many control connections\n") // a courtesy
		_ = conn.Close()
		return
	}
	l.clients[conn] = struct{}{}
	l.busy.Go(func() {
		client := session{evaluator: l.evaluator, in: bufio.NewReader(conn), out: impatientWriter{conn}, prompt: prompt}
		_ = client.run() // it always ends with the client gone
		_ = conn.Close()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.clients, conn)
	})
}

// Shutdown lets commands under way reply, so that quit() gets its answer.
func (l *listener) Shutdown(ctx context.Context) {
	_ = l.socket.Close() // this also removes the file
	l.eachClient(func(conn net.Conn) error { return conn.SetReadDeadline(time.Unix(1, 0)) })
	done := make(chan struct{})
	go func() {
		l.busy.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
		l.eachClient(net.Conn.Close)
	}
}

func (l *listener) eachClient(end func(net.Conn) error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for conn := range l.clients {
		_ = end(conn) // fails only if it has ended already
	}
}

// impatientWriter gives up on a client that has stopped reading.
type impatientWriter struct{ conn net.Conn }

func (w impatientWriter) Write(p []byte) (int, error) {
	if err := w.conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return 0, err
	}
	return w.conn.Write(p)
}

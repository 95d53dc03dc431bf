// Package admin serves listeners of kind 'webmgmt': the dashboard, /metrics, /stats and /health. It changes nothing.
package admin

import (
	"context"
	"crypto/tls"
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"golang.org/x/net/netutil"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

// Limits of each listener.
const (
	maxConnections = 256
	maxHeaderBytes = 32 << 10
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 2 * time.Minute
)

//go:embed static
var static embed.FS

// Server is the front end.
type Server struct {
	engine   *engine.Engine
	hostname string
	started  engine.Instant
	history  *history
	latest   latestOverview
	metrics  *metrics.Set
	pusher   pusher
}

// NewServer returns a server with no listeners.
func NewServer(e *engine.Engine) *Server {
	hostname, err := os.Hostname()
	if err != nil {
		hostname = "localhost"
	}
	return &Server{engine: e, hostname: hostname, started: e.Clock().Now(), history: &history{engine: e}, metrics: newMetricSet(e)}
}

// Listen implements engine.Frontend.
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	bound, err := listen.Stream(endpoint, s.engine.Log())
	if err != nil {
		return nil, err
	}
	socket := netutil.LimitListener(bound, maxConnections)
	if endpoint.TLS != nil {
		socket = tls.NewListener(socket, endpoint.TLS)
	}
	return &listener{socket: socket, history: s.history, web: &http.Server{
		Handler: s.handler(), MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(s.engine.Log().Handler(), slog.LevelDebug),
	}}, nil
}

// Close implements engine.Frontend.
func (s *Server) Close() {
	s.history.stop()
	_ = s.SetPush(PushOptions().Defaults()) // only starting can fail
}

func (s *Server) handler() http.Handler {
	pages, _ := fs.Sub(static, "static") // fails only for a malformed name
	mux := http.NewServeMux()
	mux.Handle("GET /", s.guard(http.FileServerFS(pages)))
	mux.Handle("GET /metrics", s.guard(http.HandlerFunc(s.serveMetrics)))
	mux.Handle("GET /stats", s.guard(http.HandlerFunc(s.serveStats)))
	mux.Handle("GET /overview", s.guard(http.HandlerFunc(s.serveOverview)))
	mux.Handle("GET /debug/pprof/{name}", s.guard(http.HandlerFunc(s.serveProfile)))
	// Load balancers send neither a token nor a chosen Host, and the answer tells them nothing else.
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		mux.ServeHTTP(w, r)
	})
}

func (s *Server) serveStats(w http.ResponseWriter, _ *http.Request) {
	var stats []engine.Field
	for _, sample := range s.engine.Metrics().Samples("") {
		if sample.Kind != engine.HistogramMetric {
			stats = append(stats, engine.Field{Name: sample.Name, Value: engine.Number(sample.Value)})
		}
	}
	writeJSON(w, engine.Record(stats...))
}

func (s *Server) serveOverview(w http.ResponseWriter, _ *http.Request) { writeJSON(w, s.overview()) }

func writeJSON[T engine.Value | overview](w http.ResponseWriter, value T) {
	body, err := json.Marshal(value)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(append(body, '\n'))
}

type listener struct {
	socket  net.Listener
	web     *http.Server
	history *history
}

func (l *listener) Serve() {
	l.history.start()
	go func() { _ = l.web.Serve(l.socket) }() // it returns only once the socket is closed
}

func (l *listener) Shutdown(ctx context.Context) {
	// The web server knows the socket only once Serve has got that far.
	_ = l.socket.Close()
	_ = l.web.Shutdown(ctx)
	_ = l.web.Close()
}

package dns

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	messageType  = "application/dns-message"
	maxHTTPHead  = 16 << 10
	maxHTTPQuery = wire.MaxMessage
)

// httpsListener serves DNS over HTTPS (RFC 8484) or, behind a proxy, plain HTTP.
type httpsListener struct {
	server   *Server
	listener net.Listener
	http     *http.Server
	serving  sync.WaitGroup
	waiting  context.Context
	abort    context.CancelFunc
}

func (s *Server) listenHTTPS(endpoint engine.Endpoint) (engine.Listener, error) {
	listener, err := s.bindStream(endpoint)
	if err != nil {
		return nil, err
	}
	if endpoint.TLS != nil {
		config := endpoint.TLS.Clone()
		config.NextProtos = []string{"h2", "http/1.1"}
		listener = tls.NewListener(listener, config)
	}
	l := &httpsListener{server: s, listener: listener}
	l.waiting, l.abort = context.WithCancel(context.Background())
	l.http = &http.Server{
		Handler: l, Protocols: &http.Protocols{}, MaxHeaderBytes: maxHTTPHead,
		HTTP2:    &http.HTTP2Config{},
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
	l.http.Protocols.SetHTTP1(true)
	l.http.Protocols.SetHTTP2(true)
	l.http.Protocols.SetUnencryptedHTTP2(endpoint.TLS == nil)
	return l, nil
}

// Serve implements engine.Listener.
func (l *httpsListener) Serve() {
	config := l.server.config.Load()
	l.http.HTTP2.MaxConcurrentStreams = config.MaxPipelined
	l.http.ReadTimeout, l.http.IdleTimeout = config.IdleTimeout, config.IdleTimeout
	l.http.WriteTimeout = config.IdleTimeout + (maxRestarts+1)*config.Upstream.Timeout
	l.serving.Go(func() { _ = l.http.Serve(l.listener) }) // it ends only at Shutdown
}

// Shutdown implements engine.Listener.
func (l *httpsListener) Shutdown(ctx context.Context) {
	_ = l.http.Shutdown(ctx) // Close takes what is left
	l.abort()
	_, _ = l.http.Close(), l.listener.Close()
	l.serving.Wait()
}

func (l *httpsListener) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	message, status, err := readHTTPQuery(w, r)
	if err != nil {
		http.Error(w, err.Error(), status)
		return
	}
	x := l.server.newExchange(policy.DoH)
	if client, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		x.query.Client = netip.AddrPortFrom(client.Addr().Unmap(), client.Port())
	}
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(net.Addr); ok {
		x.query.Server = addressOf(local)
	}
	reply, waiting := x.begin(message, nil)
	if waiting != nil {
		reply = waiting.end(l.waiting) // not the request's context: others may share the fetch
	}
	if reply == nil {
		panic(http.ErrAbortHandler) // the nearest thing to silence
	}
	w.Header().Set("Content-Type", messageType)
	w.Header().Set("Content-Length", fmt.Sprint(len(reply)))
	w.Header().Set("Cache-Control", fmt.Sprint("max-age=", wire.Reply(reply).LeastTTL()))
	_, _ = w.Write(reply) // the client may be gone
}

func readHTTPQuery(w http.ResponseWriter, r *http.Request) (message []byte, status int, err error) {
	switch {
	case r.URL.Path != "/dns-query" && r.URL.Path != "/doh":
		return nil, http.StatusNotFound, errors.New("queries go to /dns-query")
	case r.Method == http.MethodGet:
		if message, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(r.URL.Query().Get("dns"), "=")); err != nil {
			return nil, http.StatusBadRequest, errors.New("the dns parameter is not base64url")
		}
	case r.Method == http.MethodPost:
		if given, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); given != messageType {
			return nil, http.StatusUnsupportedMediaType, errors.New("the Content-Type must be " + messageType)
		}
		message, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxHTTPQuery))
		if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
			return nil, http.StatusRequestEntityTooLarge, err
		}
	default:
		w.Header().Set("Allow", "GET, POST")
		return nil, http.StatusMethodNotAllowed, errors.New("use GET or POST")
	}
	if err != nil || len(message) < wire.HeaderSize || wire.FlagsOf(message)&wire.QR != 0 {
		return nil, http.StatusBadRequest, errors.New("the request holds no DNS query")
	}
	return message, http.StatusOK, nil
}

package http

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

const (
	idlePerOrigin     = 256
	idleInAll         = 4096
	idleOriginTimeout = 50 * time.Second
	// restAfterFailure is how long an origin that failed is asked only when the others fail too.
	restAfterFailure = 5 * time.Second
)

var errOriginTimeout = errors.New("the origin timed out")

// dialling is what rules must have in common to share connections.
type dialling struct {
	timeout     time.Duration
	verify      bool
	serverName  string
	authorities [sha256.Size]byte
}

func newTransport(d dialling, authorities *x509.CertPool) *http.Transport {
	return &http.Transport{
		DialContext:         (&net.Dialer{Timeout: d.timeout}).DialContext,
		TLSHandshakeTimeout: d.timeout,
		TLSClientConfig: &tls.Config{
			MinVersion: tls.VersionTLS12, RootCAs: authorities, ServerName: d.serverName, InsecureSkipVerify: !d.verify,
			ClientSessionCache: tls.NewLRUClientSessionCache(0),
		},
		ForceAttemptHTTP2: true, HTTP2: &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		DisableCompression: true, MaxResponseHeaderBytes: http1.MaxHeadSize, ExpectContinueTimeout: time.Second,
		MaxIdleConns: idleInAll, MaxIdleConnsPerHost: idlePerOrigin, IdleConnTimeout: idleOriginTimeout,
	}
}

// health is what is known of one origin.
type health struct {
	address            string
	requests, failures atomic.Uint64
	roundTrip          atomic.Int64
	// restsUntil is 0 while the origin is healthy.
	restsUntil atomic.Int64
	// quietUntil keeps an origin that fails now and then from filling the log. reported is set while the log's last word is a failure.
	quietUntil atomic.Int64
	reported   atomic.Bool
}

// available lets one request through after each rest.
func (h *health) available(now engine.Instant) bool {
	until := h.restsUntil.Load()
	return until == 0 || int64(now) >= until && h.restsUntil.CompareAndSwap(until, int64(now.Add(restAfterFailure)))
}

func (s *Server) noteSuccess(h *health, took time.Duration) {
	if before := h.roundTrip.Load(); before != 0 {
		took = (7*time.Duration(before) + took) / 8
	}
	h.roundTrip.Store(int64(took))
	if h.restsUntil.Load() != 0 && h.restsUntil.Swap(0) != 0 && h.reported.Swap(false) {
		s.log.Info("HTTP origin " + h.address + " answers again")
	}
}

func (s *Server) noteFailure(h *health, err error) {
	h.failures.Add(1)
	now := s.clock.Now()
	h.restsUntil.Store(int64(now.Add(restAfterFailure)))
	if int64(now) >= h.quietUntil.Load() && !h.reported.Swap(true) {
		h.quietUntil.Store(int64(now.Add(time.Minute)))
		s.log.Warn("HTTP origin "+h.address+" failed", "error", err)
	}
}

// order returns the places in To, in the order in which to try them.
func (r *route) order(now engine.Instant) []int {
	if len(r.origins) == 1 {
		return []int{0}
	}
	first := 0
	if r.rotate {
		first = int(r.turn.Add(1) % uint32(len(r.origins)))
	}
	var ready, resting []int
	for i := range r.origins {
		place := (first + i) % len(r.origins)
		// Only the origin that will be asked may use up its trial.
		if h := r.origins[place]; h.restsUntil.Load() == 0 || len(ready) == 0 && h.available(now) {
			ready = append(ready, place)
		} else {
			resting = append(resting, place)
		}
	}
	return append(ready, resting...)
}

// outbound returns the fields to send to the origin.
func (q *request) outbound(protocol string) http.Header {
	header := q.header.Clone()
	field.DropHopByHop(header)
	for name := range header {
		if describesClient(name) && !q.fromProxy() || disguisesOverride(name) {
			delete(header, name)
		}
	}
	appendTo := func(name, member string) { header[name] = []string{strings.Join(append(header[name], member), ", ")} }
	appendTo("Via", protocol+" "+q.server.pseudonym)
	appendTo("Surrogate-Capability", field.Device+`="Surrogate/1.0"`)
	if client := q.lookup.Client; client.IsValid() {
		appendTo("X-Forwarded-For", client.String())
	}
	if q.route.forwardedProto {
		header.Set("X-Forwarded-Proto", q.url.Scheme)
	}
	if field.Has(field.Joined(q.header, "Te"), "trailers") {
		header.Set("Te", "trailers")
	}
	if header["User-Agent"] == nil {
		header["User-Agent"] = []string{""} // or net/http names itself
	}
	return header
}

// send asks the route's origins in turn until one answers. The response's body must be closed.
func (q *request) send(ctx context.Context, header http.Header, body *upload) (*http.Response, error) {
	s, order := q.server, q.route.order(q.server.clock.Now())
	for {
		h, began := q.route.origins[order[0]], s.clock.Now()
		h.requests.Add(1)
		response, err := q.attempt(ctx, order[0], header, body)
		switch {
		case err != nil && (ctx.Err() != nil || body.broken()):
			return nil, err // the client's doing
		case err != nil:
			s.noteFailure(h, err)
		case len(q.route.origins) > 1 && unavailable(response.StatusCode):
			s.noteFailure(h, statusError(response.StatusCode))
		default:
			s.noteSuccess(h, s.clock.Now().Sub(began))
			return response, nil
		}
		if order = order[1:]; len(order) == 0 || body.begun() || !safeMethod(q.method) && !neverSent(err) {
			return response, err
		}
		if response != nil {
			_ = response.Body.Close()
		}
		s.counters.failovers.Add(1)
	}
}

func unavailable(status int) bool {
	return slices.Contains([]int{http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}, status)
}

// isFailure reports whether stale-if-error covers a status.
func isFailure(status int) bool {
	return status == http.StatusInternalServerError || unavailable(status)
}

// statusError is an origin's answer that counts as a failure.
type statusError int

func (e statusError) Error() string { return fmt.Sprintf("the origin answered %d", int(e)) }

func neverSent(err error) bool {
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return true
	}
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

func timedOut(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return errors.Is(err, errOriginTimeout) || ok && failure.Timeout()
}

func (q *request) attempt(ctx context.Context, target int, header http.Header, body *upload) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	dog := &watchdog{patience: q.route.originTimeout, cancel: cancel}
	dog.timer = time.AfterFunc(dog.patience, func() { cancel(errOriginTimeout) })
	out := (&http.Request{Method: q.method, URL: q.originURL(target), Host: q.route.hostFor(target, &q.url), Header: header}).WithContext(ctx)
	// An origin that does not read a GET's body takes it for a request, whose response the next client would get.
	out.Close = body != nil && safeMethod(q.method) || logsConnectionIn(header)
	if body != nil {
		body.watchedBy(dog)
		out.Body, out.ContentLength, out.Trailer = body, body.length, body.trailer
	}
	response, err := q.route.transport.RoundTrip(out)
	body.watchedBy(nil)
	dog.timer.Stop()
	if err == nil && response.StatusCode < http.StatusOK && (response.StatusCode != http.StatusSwitchingProtocols || header["Upgrade"] == nil) {
		_ = response.Body.Close()
		err = fmt.Errorf("the origin answered %03d, which is no final status", response.StatusCode)
	}
	if err != nil {
		defer cancel(nil)
		return nil, blame(ctx, err)
	}
	if response.StatusCode == http.StatusSwitchingProtocols {
		return response, nil // ctx ends with its parent, the client's request
	}
	if isStream(response.Header) {
		dog.patience = q.route.streamTimeout
	}
	response.Body = &watchedBody{response.Body, ctx, dog}
	field.DropHopByHop(response.Header)
	q.server.stamp(response)
	return response, nil
}

// logsConnectionIn reports whether the origin may take all later requests on the connection to be this client's.
func logsConnectionIn(header http.Header) bool {
	return slices.ContainsFunc(header["Authorization"], func(credentials string) bool {
		scheme, _, _ := strings.Cut(credentials, " ")
		return strings.EqualFold(scheme, "NTLM") || strings.EqualFold(scheme, "Negotiate")
	})
}

func blame(ctx context.Context, err error) error {
	if errors.Is(context.Cause(ctx), errOriginTimeout) {
		return errOriginTimeout
	}
	return err
}

// stamp adds what a proxy owes a response.
func (s *Server) stamp(response *http.Response) {
	if _, valid := field.Date(response.Header, "Date"); !valid {
		response.Header.Set("Date", s.clock.Wall().UTC().Format(http.TimeFormat))
	}
	response.Header.Add("Via", viaProtocol(response.Proto)+" "+field.Device)
}

func viaProtocol(proto string) string {
	if proto == "HTTP/2.0" {
		return "2"
	}
	return strings.TrimPrefix(proto, "HTTP/")
}

// originURL keeps the target's bytes as they are, where net/http would escape them afresh.
func (q *request) originURL(target int) *url.URL {
	path, query, asked := strings.Cut(string(q.route.AppendTarget(nil, q.url.Path)), "?")
	u := &url.URL{Scheme: q.route.To[target].Scheme, Host: q.route.Authority(target, q.url.Host), Opaque: path, RawQuery: query, ForceQuery: asked}
	if strings.HasPrefix(path, "//") { // as Opaque, it would be sent as a host
		u.Opaque, u.Path, u.RawPath = "", path, path
		if decoded, err := url.PathUnescape(path); err == nil {
			u.Path = decoded
		}
	}
	return u
}

// watchdog ends a request whose origin makes no progress. It runs only while the origin is waited for.
type watchdog struct {
	timer    *time.Timer
	patience time.Duration
	cancel   context.CancelCauseFunc
}

type watchedBody struct {
	io.ReadCloser
	ctx context.Context
	dog *watchdog
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.dog.timer.Reset(b.dog.patience)
	n, err := b.ReadCloser.Read(p)
	b.dog.timer.Stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = blame(b.ctx, err)
	}
	return n, err
}

func (b *watchedBody) Close() error {
	defer b.dog.cancel(nil)
	return b.ReadCloser.Close()
}

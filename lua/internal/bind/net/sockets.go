package net

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/sockets"
	"github.com/hearthcache/hearth/lua/internal/bind/net/certs"
)

const (
	expiryMetric = "tls.expiry_timestamp_seconds"
	// retireTimeout is how long a listener that is no longer wanted may drain.
	retireTimeout = 10 * time.Second
	// A listener that makes way for another on its port gets this long to free it.
	releaseTries, releasePause = 100, 10 * time.Millisecond
)

// Sockets holds the bound listeners, which outlive configs.
type Sockets struct {
	log          *slog.Logger
	metrics      *engine.Metrics
	offline      bool
	table        sockets.Table
	certificates *certs.Store
	// draining ends early when the host closes.
	draining     context.Context
	stopDraining context.CancelFunc
	retiring     sync.WaitGroup

	// mu is held from prepare until Commit or Abort.
	mu     sync.Mutex
	open   map[Listener]boundListener
	closed bool
	// selfSigned is set while TLS listeners have no certificate, and started after the first commit.
	selfSigned, started bool
	// retired are the listeners that have begun to shut down. Some may have finished.
	retired []retiredListener
}

// retiredListener frees a TCP port a moment after it began to shut down, but one that QUIC uses only when it has drained.
type retiredListener struct {
	spec Listener
	// draining ends with the drain, and cut ends that early.
	draining context.Context
	cut      context.CancelFunc
}

// boundListener is a Listener with its sockets.
type boundListener struct {
	engine.Listener
	proxies *sockets.Senders
}

// NewSockets returns a set that has only the sockets that a service manager passed. Offline, it never binds.
func NewSockets(e *engine.Engine, offline bool, inherited []*os.File) *Sockets {
	log := e.Log()
	s := &Sockets{log: log, metrics: e.Metrics(), offline: offline, certificates: certs.NewStore(log), open: map[Listener]boundListener{}}
	for _, file := range inherited {
		if err := s.table.Inherit(file); err != nil {
			log.Warn(err.Error())
		}
	}
	s.draining, s.stopDraining = context.WithCancel(context.Background())
	return s
}

// Change is a set of listeners that is bound but not yet serving.
type Change struct {
	sockets *Sockets
	wanted  listenerSet
	added   map[Listener]boundListener
	// displaced are old listeners that were shut down to free their port.
	displaced map[Listener]*sockets.Senders
}

// prepare binds what is new. Unless it fails, Commit or Abort must follow.
func (s *Sockets) prepare(wanted listenerSet) (*Change, error) {
	s.mu.Lock()
	c := &Change{sockets: s, wanted: wanted, added: map[Listener]boundListener{}, displaced: map[Listener]*sockets.Senders{}}
	if s.offline || s.closed {
		return c, nil
	}
	for _, spec := range wanted.specs {
		if s.keep(spec) {
			continue
		}
		switch err := c.add(spec); {
		case err == nil:
		case slices.Contains(wanted.optional, spec):
			s.log.Warn(err.Error() + "; going on without it")
			c.wanted.specs = slices.DeleteFunc(slices.Clone(c.wanted.specs), func(l Listener) bool { return l == spec })
		default:
			c.Abort()
			return nil, err
		}
	}
	return c, nil
}

// keep reports whether a listener is open already. Freebind means nothing to a socket that is bound.
func (s *Sockets) keep(spec Listener) bool {
	twin := spec
	twin.freebind = !spec.freebind
	if listener, isOpen := s.open[twin]; isOpen {
		delete(s.open, twin)
		s.open[spec] = listener
	}
	_, isOpen := s.open[spec]
	return isOpen
}

func (c *Change) add(spec Listener) error {
	s := c.sockets
	proxies := new(sockets.Senders)
	listener, err := s.bind(spec, proxies)
	// No other failure is a reason to close a listener, which a server that has dropped root might not get back.
	if isInUse(err) {
		c.displaceRivals(spec)
		listener, err = s.bindAfterRivals(spec, proxies)
	}
	if err != nil {
		return fmt.Errorf("%scannot listen on %s (kind '%s'): %w", c.wanted.where[spec], spec.endpoint(), spec.Kind, rootCause(err))
	}
	c.added[spec] = listener
	return nil
}

// displaceRivals shuts down the unwanted listeners that may hold spec's port or path.
func (c *Change) displaceRivals(spec Listener) {
	for old, listener := range c.sockets.open {
		if old.overlaps(spec) && !slices.Contains(c.wanted.specs, old) {
			c.sockets.retire(old)
			c.displaced[old] = listener.proxies
		}
	}
}

func isInUse(err error) bool {
	const inUseOnWindows = syscall.Errno(10048)
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, inUseOnWindows)
}

// rootCause drops the wrapping that only repeats the address.
func rootCause(err error) error {
	if opErr, ok := errors.AsType[*net.OpError](err); ok {
		err = opErr.Err
	}
	if callErr, ok := errors.AsType[*os.SyscallError](err); ok {
		err = callErr.Err
	}
	return err
}

func (s *Sockets) bind(spec Listener, proxies *sockets.Senders) (boundListener, error) {
	endpoint := spec.endpoint()
	endpoint.Sockets, endpoint.Proxies = &s.table, proxies
	if spec.tls {
		endpoint.TLS = s.certificates.ServerConfig()
	} else if spec.web {
		endpoint.Challenges = s.certificates
	}
	listener, err := spec.frontend.Listen(endpoint)
	return boundListener{listener, endpoint.Proxies}, err
}

// bindAfterRivals waits for retired listeners to free the port, and cuts short the drain of those that keep it.
func (s *Sockets) bindAfterRivals(spec Listener, proxies *sockets.Senders) (boundListener, error) {
	rivals := slices.DeleteFunc(slices.Clone(s.retired), func(r retiredListener) bool { return r.draining.Err() != nil || !r.spec.overlaps(spec) })
	if len(rivals) == 0 {
		return s.bind(spec, proxies)
	}
	if listener, err := s.bindSoon(spec, proxies); !isInUse(err) {
		return listener, err
	}
	for _, rival := range rivals {
		if rival.spec.udp && spec.udp {
			rival.cut()
		}
	}
	return s.bindSoon(spec, proxies)
}

func (s *Sockets) bindSoon(spec Listener, proxies *sockets.Senders) (listener boundListener, err error) {
	for range releaseTries {
		if listener, err = s.bind(spec, proxies); !isInUse(err) {
			break
		}
		time.Sleep(releasePause)
	}
	return listener, err
}

// retire lets a listener drain in the background. The lock is held.
func (s *Sockets) retire(spec Listener) {
	listener := s.open[spec]
	delete(s.open, spec)
	ctx, cancel := context.WithTimeout(s.draining, retireTimeout)
	s.retired = slices.DeleteFunc(s.retired, func(r retiredListener) bool { return r.draining.Err() != nil })
	s.retired = append(s.retired, retiredListener{spec, ctx, cancel})
	s.retiring.Go(func() {
		defer cancel()
		listener.Shutdown(ctx)
	})
}

// Commit starts the new listeners, and retires those that are no longer wanted.
func (c *Change) Commit() {
	s := c.sockets
	defer s.mu.Unlock()
	if s.offline || s.closed {
		return
	}
	s.present(c.wanted)
	for spec := range s.open {
		if !slices.Contains(c.wanted.specs, spec) {
			s.retire(spec)
		}
	}
	for _, spec := range c.wanted.specs {
		listener, isNew := c.added[spec]
		if isNew {
			s.open[spec] = listener
		}
		s.open[spec].proxies.Set(c.wanted.proxies[spec], c.wanted.mayProxy[spec.Protocol])
		if isNew {
			listener.Serve()
			s.log.Info(fmt.Sprintf("listening on %s (%s)", spec.endpoint(), spec.Kind))
		}
	}
	if !s.started {
		for _, name := range s.table.Unclaimed() {
			s.log.Warn("the service manager passed a socket on " + name + ", but no net.listen names it, so its clients get no answer")
		}
	}
	s.started = true
}

// present puts the certificates in force. The lock is held.
func (s *Sockets) present(wanted listenerSet) {
	setup := wanted.certificates
	before := s.selfSigned
	if s.selfSigned = wanted.usesTLS() && setup.IsEmpty(); s.selfSigned && !before {
		s.log.Warn("no net.tls(cert_file, key_file) is set, so TLS listeners present a self-signed certificate")
	}
	if wanted.usesTLS() { // otherwise listeners that are draining keep their certificates
		s.certificates.Apply(setup, wanted.challenges())
	} else {
		s.certificates.StopRenewing()
	}
	// The metric exists only along with a certificate, so that an alert on it needs no exception.
	if !wanted.usesTLS() || setup.IsEmpty() {
		s.metrics.Remove(expiryMetric)
		return
	}
	about := engine.Metric{Name: expiryMetric, Help: "The Unix time at which the first certificate expires; 0 while an automatic one is missing."}
	s.metrics.Func(about, engine.GaugeMetric, func() float64 { return float64(s.certificates.SoonestExpiry().Unix()) })
}

// Abort leaves the sockets as they were.
func (c *Change) Abort() {
	s := c.sockets
	defer s.mu.Unlock()
	for _, listener := range c.added {
		listener.Shutdown(s.draining)
	}
	for spec, proxies := range c.displaced {
		listener, err := s.bindAfterRivals(spec, proxies)
		if err != nil {
			s.log.Error(fmt.Sprintf("cannot listen on %s again", spec.endpoint()), "error", err)
			continue
		}
		s.open[spec] = listener
		listener.Serve()
	}
}

// Close shuts every listener down, and waits for them until ctx ends.
func (s *Sockets) Close(ctx context.Context) {
	s.mu.Lock()
	s.closed = true
	s.certificates.StopRenewing()
	for spec := range s.open {
		s.retire(spec)
	}
	s.mu.Unlock()
	defer context.AfterFunc(ctx, s.stopDraining)()
	s.retiring.Wait()
	s.stopDraining()
}

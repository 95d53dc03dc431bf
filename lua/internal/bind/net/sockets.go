package net

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// retireTimeout is how long a listener that is no longer wanted may drain.
	retireTimeout = 10 * time.Second
	// A listener that makes way for another on its port gets this long to free it.
	releaseTries, releasePause = 100, 10 * time.Millisecond
)

// Sockets holds the bound listeners, which outlive configs.
type Sockets struct {
	log       *slog.Logger
	offline   bool
	presented atomic.Pointer[certificate]
	// draining ends early when the host closes.
	draining     context.Context
	stopDraining context.CancelFunc
	retiring     sync.WaitGroup

	// mu is held from prepare until Commit or Abort.
	mu     sync.Mutex
	open   map[Listener]engine.Listener
	closed bool
	// lastRetired is when a listener last began to shut down, which frees its address only a moment later.
	lastRetired time.Time
}

// NewSockets returns an empty set. Offline, it never binds.
func NewSockets(log *slog.Logger, offline bool) *Sockets {
	s := &Sockets{log: log, offline: offline, open: map[Listener]engine.Listener{}}
	s.draining, s.stopDraining = context.WithCancel(context.Background())
	return s
}

// Change is a set of listeners that is bound but not yet serving.
type Change struct {
	sockets     *Sockets
	wanted      listenerSet
	certificate *certificate
	added       map[Listener]engine.Listener
	// displaced are old listeners that were shut down to free their port.
	displaced []Listener
}

// prepare binds what is new. Unless it fails, Commit or Abort must follow.
func (s *Sockets) prepare(wanted listenerSet) (*Change, error) {
	s.mu.Lock()
	c := &Change{sockets: s, wanted: wanted, added: map[Listener]engine.Listener{}}
	if s.offline || s.closed {
		return c, nil
	}
	err := c.chooseCertificate()
	for _, spec := range wanted.specs {
		if err == nil && s.open[spec] == nil {
			err = c.add(spec)
		}
	}
	if err != nil {
		c.Abort()
		return nil, err
	}
	return c, nil
}

func (c *Change) chooseCertificate() (err error) {
	c.certificate = c.wanted.certificate
	if c.certificate != nil || !slices.ContainsFunc(c.wanted.specs, func(s Listener) bool { return s.tls }) {
		return nil
	}
	if c.certificate = c.sockets.presented.Load(); c.certificate == nil || c.certificate.certFile != "" {
		c.sockets.log.Warn("no net.tls(cert_file, key_file) is set, so TLS listeners present a self-signed certificate")
		c.certificate, err = selfSignedCertificate()
	}
	return err
}

func (c *Change) add(spec Listener) error {
	s := c.sockets
	listener, err := s.bind(spec)
	if err != nil && (c.displaceRivals(spec) || time.Since(s.lastRetired) < releaseTries*releasePause) {
		listener, err = s.bindSoon(spec)
	}
	if err != nil {
		return fmt.Errorf("%scannot listen on %s (kind '%s'): %w", c.wanted.where[spec], spec.endpoint(), spec.Kind, rootCause(err))
	}
	c.added[spec] = listener
	return nil
}

// displaceRivals shuts down the unwanted listeners that may hold spec's port or
// path, and reports whether any have been.
func (c *Change) displaceRivals(spec Listener) bool {
	for old := range c.sockets.open {
		if old.Address.Port() == spec.Address.Port() && old.Path == spec.Path && !slices.Contains(c.wanted.specs, old) {
			c.sockets.retire(old)
			c.displaced = append(c.displaced, old)
		}
	}
	return len(c.displaced) > 0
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

func (s *Sockets) bind(spec Listener) (engine.Listener, error) {
	endpoint := spec.endpoint()
	if spec.tls {
		endpoint.TLS = &tls.Config{
			MinVersion:     tls.VersionTLS12,
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &s.presented.Load().pair, nil },
		}
	}
	return spec.frontend.Listen(endpoint)
}

func (s *Sockets) bindSoon(spec Listener) (listener engine.Listener, err error) {
	for range releaseTries {
		if listener, err = s.bind(spec); err == nil {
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
	s.lastRetired = time.Now()
	s.retiring.Go(func() {
		ctx, cancel := context.WithTimeout(s.draining, retireTimeout)
		defer cancel()
		listener.Shutdown(ctx)
	})
}

// Commit starts the new listeners, and retires those that are no longer wanted.
func (c *Change) Commit() {
	s := c.sockets
	defer s.mu.Unlock()
	if c.certificate != nil {
		s.presented.Store(c.certificate)
	}
	for spec := range s.open {
		if !slices.Contains(c.wanted.specs, spec) {
			s.retire(spec)
		}
	}
	for _, spec := range c.wanted.specs {
		if listener := c.added[spec]; listener != nil {
			s.open[spec] = listener
			listener.Serve()
			s.log.Info(fmt.Sprintf("listening on %s (%s)", spec.endpoint(), spec.Kind))
		}
	}
}

// Abort leaves the sockets as they were.
func (c *Change) Abort() {
	s := c.sockets
	defer s.mu.Unlock()
	for _, listener := range c.added {
		listener.Shutdown(s.draining)
	}
	for _, spec := range c.displaced {
		listener, err := s.bindSoon(spec)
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
	for spec := range s.open {
		s.retire(spec)
	}
	s.mu.Unlock()
	defer context.AfterFunc(ctx, s.stopDraining)()
	s.retiring.Wait()
	s.stopDraining()
}

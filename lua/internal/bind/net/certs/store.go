// Package certs holds the certificates of all TLS listeners, chooses one by server
// name, and obtains and renews automatic ones.
package certs

import (
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Setup is what a config says of certificates.
type Setup struct {
	Pairs []*Pair
	// ACME is nil unless there are automatic certificates.
	ACME *ACME
}

// IsEmpty reports whether only a self-signed certificate is left to present.
func (s Setup) IsEmpty() bool { return len(s.Pairs) == 0 && s.ACME == nil }

// Store outlives configs, so that listeners and orders go on through a reload.
// Apply and StopRenewing must not run at the same time; all else may.
type Store struct {
	log        *slog.Logger
	current    atomic.Pointer[selection]
	selfSigned func() (*tls.Certificate, error)
}

// selection is a Setup in force. It never changes.
type selection struct {
	pairs []*Pair
	// byName is keyed by the names, wildcards and addresses that the pairs are for.
	byName  map[string][]*Pair
	manager *manager
}

// NewStore returns a store that presents a self-signed certificate.
func NewStore(log *slog.Logger) *Store {
	s := &Store{log: log, selfSigned: sync.OnceValues(selfSigned)}
	s.current.Store(&selection{})
	return s
}

// Apply puts a set-up in force. This is the only call that may lead to an order.
func (s *Store) Apply(setup Setup, challenges Challenges) {
	next := &selection{pairs: setup.Pairs, byName: map[string][]*Pair{}}
	for _, pair := range setup.Pairs {
		for _, name := range NamesOf(&pair.Certificate) {
			next.byName[name] = append(next.byName[name], pair)
		}
	}
	old := s.current.Load().manager
	if old != nil && setup.ACME != nil && old.follows(*setup.ACME, challenges) {
		next.manager = old
	} else if setup.ACME != nil {
		next.manager = newManager(*setup.ACME, challenges, s.log)
	}
	s.current.Store(next)
	if next.manager != old {
		old.stop()
		next.manager.start()
	}
}

// StopRenewing ends orders and renewals. What has been obtained is still presented.
func (s *Store) StopRenewing() { s.current.Load().manager.stop() }

// NamesOf returns the names and addresses that a certificate is for, in lower case.
func NamesOf(certificate *tls.Certificate) (names []string) {
	for _, name := range certificate.Leaf.DNSNames {
		names = append(names, strings.ToLower(name))
	}
	for _, address := range certificate.Leaf.IPAddresses {
		names = append(names, address.String())
	}
	return names
}

// Automatic returns the certificate that has been obtained for a host, or nil.
func (s *Store) Automatic(host string) *tls.Certificate {
	return s.current.Load().manager.certificate(host)
}

// SoonestExpiry returns when the first of the certificates ends. A host that is still
// waiting for one counts as expired in 1970.
func (s *Store) SoonestExpiry() time.Time {
	current := s.current.Load()
	var ends []time.Time
	for _, pair := range current.pairs {
		ends = append(ends, pair.Leaf.NotAfter)
	}
	if current.manager != nil {
		for _, host := range current.manager.acme.Hosts {
			end := time.Unix(0, 0)
			if certificate := current.manager.certificate(host); certificate != nil {
				end = certificate.Leaf.NotAfter
			}
			ends = append(ends, end)
		}
	}
	if len(ends) == 0 {
		return time.Unix(0, 0)
	}
	return slices.MinFunc(ends, time.Time.Compare)
}

// ServerConfig returns a configuration that follows every Apply.
func (s *Store) ServerConfig() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: s.choose,
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			return s.current.Load().manager.challengeConfig(hello), nil
		},
	}
}

// choose prefers an automatic certificate for the very name, then a file for it, then a
// file with a wildcard. A client that names nothing known gets the first of all.
func (s *Store) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	current, name := s.current.Load(), normalName(hello.ServerName)
	if name == "" && hello.Conn != nil { // a client never names an address, so it means the one that it reached
		name, _, _ = net.SplitHostPort(hello.Conn.LocalAddr().String())
	}
	if automatic := current.manager.certificate(name); automatic != nil {
		return automatic, nil
	}
	_, parent, _ := strings.Cut(name, ".")
	if candidates := slices.Concat(current.byName[name], current.byName["*."+parent]); len(candidates) > 0 {
		return best(hello, candidates), nil
	}
	if len(current.pairs) > 0 {
		return &current.pairs[0].Certificate, nil
	}
	if current.manager != nil {
		if first := current.manager.certificate(current.manager.acme.Hosts[0]); first != nil {
			return first, nil
		}
	}
	return s.selfSigned()
}

// best returns the first that has not expired and whose kind of key the client can use.
func best(hello *tls.ClientHelloInfo, candidates []*Pair) *tls.Certificate {
	for _, pair := range candidates {
		if len(candidates) > 1 && time.Now().Before(pair.Leaf.NotAfter) && hello.SupportsCertificate(&pair.Certificate) == nil {
			return &pair.Certificate
		}
	}
	return &candidates[0].Certificate
}

func normalName(name string) string {
	return strings.ToLower(strings.TrimSuffix(strings.TrimSpace(name), "."))
}

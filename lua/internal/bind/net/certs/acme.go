package certs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"
	"golang.org/x/net/idna"

	"github.com/hearthcache/hearth/engine/tlsclient"
)

// DefaultDirectory is that of Let's Encrypt.
const DefaultDirectory = certmagic.LetsEncryptProductionCA

// alpnChallenge is the protocol that an authority offers for TLS-ALPN-01 (RFC 8737).
const alpnChallenge = "acme-tls/1"

// ACME says which certificates to obtain, and from whom.
type ACME struct {
	// Hosts are as from ParseHost, and there is at least one.
	Hosts            []string
	Email, Directory string
	// Client checks the directory's own certificate.
	Client tlsclient.Setup
	// Storage is the folder for the account, keys and certificates.
	Storage       string
	CheckInterval time.Duration
}

// Challenges gives the listeners on which an authority's challenges are answered. An
// unset one turns that challenge off. With neither, port 80 is opened for each order.
type Challenges struct{ HTTP, TLS netip.AddrPort }

// ParseHost returns a host's name as a certificate holds it.
func ParseHost(text string) (string, error) {
	name := normalName(text)
	if strings.Contains(name, "*") {
		return "", errors.New("a wildcard needs the DNS challenge, which Hearth lacks; obtain it with another client and give its files to net.tls")
	}
	if _, err := netip.ParseAddr(name); err == nil {
		return "", errors.New("automatic certificates are for names, not addresses")
	}
	name, err := idna.Lookup.ToASCII(name)
	if err != nil || !certmagic.SubjectQualifiesForCert(name) {
		return "", errors.New("it must be a name alone, such as www.example.com")
	}
	return name, nil
}

// IsPublic reports whether a public authority could issue a certificate for the host.
func IsPublic(host string) bool {
	return certmagic.SubjectQualifiesForPublicCert(host) && strings.Contains(host, ".")
}

// manager keeps the certificates of one ACME set-up. The methods of a nil one do nothing.
type manager struct {
	acme       ACME
	challenges Challenges
	log        *slog.Logger

	cache  *certmagic.Cache
	config *certmagic.Config
	issuer *certmagic.ACMEIssuer
	// stored has a key for each host, and what the storage held for it at the start, or nil.
	// certmagic loads in the background, which would leave a moment without certificates.
	stored map[string]*tls.Certificate

	running context.Context
	cancel  context.CancelFunc
}

// newManager reads the storage, and asks no authority before start.
func newManager(acme ACME, challenges Challenges, log *slog.Logger) *manager {
	m := &manager{acme: acme, challenges: challenges, log: log, stored: map[string]*tls.Certificate{}}
	m.running, m.cancel = context.WithCancel(context.Background())
	logger, configured := newLogger(m.running, log), make(chan struct{})
	m.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) {
			<-configured // the cache's own goroutine has started already
			return m.config, nil
		},
		RenewCheckInterval: acme.CheckInterval, Logger: logger,
	})
	m.config = certmagic.New(m.cache, certmagic.Config{
		Storage: &certmagic.FileStorage{Path: acme.Storage}, Logger: logger, OnEvent: m.report,
		OCSP: certmagic.OCSPConfig{DisableStapling: true},
	})
	m.issuer = certmagic.NewACMEIssuer(m.config, m.issuerTemplate(logger))
	m.config.Issuers = []certmagic.Issuer{m.issuer}
	close(configured)

	for _, host := range acme.Hosts {
		m.stored[host] = nil
		if found, err := m.config.CacheManagedCertificate(m.running, host); err == nil {
			m.stored[host] = &found.Certificate
			m.cache.Remove([]string{found.Hash()}) // or start would not check it for renewal
		}
	}
	return m
}

func (m *manager) issuerTemplate(logger *zap.Logger) certmagic.ACMEIssuer {
	// certmagic retries against Let's Encrypt's staging service, but only if the directory is Let's Encrypt's.
	issuer := certmagic.ACMEIssuer{CA: m.acme.Directory, Email: m.acme.Email, Agreed: true, Logger: logger, TrustedRoots: m.acme.Client.Config().RootCAs}
	plain, secure := m.challenges.HTTP, m.challenges.TLS
	issuer.DisableHTTPChallenge, issuer.DisableTLSALPNChallenge = !plain.IsValid() && secure.IsValid(), !secure.IsValid()
	// certmagic tries to bind these for each order, and leaves the challenge to us when it finds them taken.
	issuer.AltHTTPPort, issuer.AltTLSALPNPort = int(plain.Port()), int(secure.Port())
	for _, address := range []netip.AddrPort{secure, plain} {
		if address.IsValid() {
			issuer.ListenHost = address.Addr().String()
		}
	}
	return issuer
}

func (m *manager) follows(acme ACME, challenges Challenges) bool {
	return m.running.Err() == nil && reflect.DeepEqual(m.acme, acme) && m.challenges == challenges
}

func (m *manager) start() {
	if m == nil {
		return
	}
	if err := m.config.ManageAsync(m.running, m.acme.Hosts); err != nil {
		m.log.Error("automatic certificates: " + err.Error())
	}
}

func (m *manager) stop() {
	if m != nil && m.running.Err() == nil {
		m.cancel()
		go m.cache.Stop() // it waits for a check that may be talking to the authority
	}
}

func (m *manager) report(_ context.Context, event string, data map[string]any) error {
	if event == "cert_obtained" {
		verb := "obtained"
		if data["renewal"] == true {
			verb = "renewed"
		}
		m.log.Info(fmt.Sprintf("%s the certificate for %s", verb, data["identifier"]))
	}
	return nil
}

func (m *manager) manages(host string) bool {
	if m == nil {
		return false
	}
	_, listed := m.stored[host]
	return listed
}

// certificate returns a host's newest certificate, or nil.
func (m *manager) certificate(host string) *tls.Certificate {
	if !m.manages(host) {
		return nil
	}
	newest := m.stored[host]
	for _, cached := range m.cache.AllMatchingCertificates(host) {
		if newest == nil || !cached.Leaf.NotBefore.Before(newest.Leaf.NotBefore) {
			newest = &cached.Certificate
		}
	}
	return newest
}

// challengeConfig returns nil for every client but an authority that checks one of our hosts.
func (m *manager) challengeConfig(hello *tls.ClientHelloInfo) *tls.Config {
	if !slices.Equal(hello.SupportedProtos, []string{alpnChallenge}) || !m.manages(normalName(hello.ServerName)) {
		return nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{alpnChallenge}, GetCertificate: m.config.GetCertificate}
}

// Answer implements engine.Challenges. It also knows the orders of other servers that share the storage.
func (s *Store) Answer(ctx context.Context, host, path string) (answer string, known bool) {
	m, host := s.current.Load().manager, normalName(host)
	if !m.manages(host) {
		return "", false
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+host, nil)
	if err != nil {
		return "", false
	}
	request.URL.Path = path
	var body bodyRecorder
	known = m.issuer.HandleHTTPChallenge(&body, request)
	return body.String(), known
}

// bodyRecorder is a response of which only the body counts.
type bodyRecorder struct{ strings.Builder }

func (*bodyRecorder) Header() http.Header { return http.Header{} }

func (*bodyRecorder) WriteHeader(int) {}

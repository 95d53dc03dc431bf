package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"testing"
	"time"
)

func TestOfSeveralForOneNameAClientGetsOneThatItCanUse(t *testing.T) {
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	pair := func(key crypto.Signer, left time.Duration) *Pair {
		leaf := &x509.Certificate{DNSNames: []string{"a.test"}, NotAfter: time.Now().Add(left)}
		return &Pair{Certificate: tls.Certificate{PrivateKey: key, Leaf: leaf}}
	}
	expired, ec, fallback := pair(ecKey, -time.Hour), pair(ecKey, time.Hour), pair(rsaKey, time.Hour)
	store := NewStore(slog.New(slog.DiscardHandler))
	store.Apply(Setup{Pairs: []*Pair{expired, ec, fallback}}, Challenges{})
	for scheme, want := range map[tls.SignatureScheme]*Pair{tls.ECDSAWithP256AndSHA256: ec, tls.PSSWithSHA256: fallback} {
		got, err := store.choose(&tls.ClientHelloInfo{ServerName: "a.test", SupportedVersions: []uint16{tls.VersionTLS13}, SignatureSchemes: []tls.SignatureScheme{scheme}})
		if got != &want.Certificate || err != nil {
			t.Errorf("a client with %v gets the wrong certificate, or %v", scheme, err)
		}
	}
}

package net

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"os"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/lua/internal/core"
)

const maxPEMSize = 1 << 20

// certificate is what TLS listeners present. A self-signed one has no files.
type certificate struct {
	certFile, keyFile string
	pair              tls.Certificate
}

func (b *Binding) setCertificate(L *glua.LState) int {
	if L.GetTop() == 0 {
		files := L.NewTable()
		if c := b.listeners.certificate; c != nil {
			files.RawSetString("cert_file", glua.LString(c.certFile))
			files.RawSetString("key_file", glua.LString(c.keyFile))
		}
		return core.Results(L, files)
	}
	loaded, err := loadCertificate(b.rt.VM.Resolve(L.CheckString(1)), b.rt.VM.Resolve(L.CheckString(2)))
	if err != nil {
		core.Raisef(L, "net.tls: %w", err)
	}
	if expiry := loaded.pair.Leaf.NotAfter; expiry.Before(time.Now()) {
		b.rt.Warn(L, "net.tls: %s expired on %s", loaded.certFile, expiry.Format(time.DateOnly))
	}
	next := b.listeners
	next.certificate = loaded
	core.RaiseIf(L, b.setListeners(next))
	return core.Results(L, glua.LTrue)
}

func loadCertificate(certFile, keyFile string) (*certificate, error) {
	certPEM, err := textfile.Read(certFile, maxPEMSize)
	if err != nil {
		return nil, err
	}
	keyPEM, err := textfile.Read(keyFile, maxPEMSize)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(certPEM), []byte(keyPEM))
	return &certificate{certFile, keyFile, pair}, err
}

func selfSignedCertificate() (*certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	name, err := os.Hostname()
	if err != nil {
		name = "localhost"
	}
	now := time.Now()
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(10, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	return &certificate{pair: tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}}, err
}

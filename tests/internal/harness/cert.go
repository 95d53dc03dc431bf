package harness

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"path/filepath"
	"testing"
	"time"
)

// Cert is a certificate for servers and clients, signed by an authority of its own.
type Cert struct {
	CertFile, KeyFile, CAFile string
	Pair                      tls.Certificate
	Pool                      *x509.CertPool // trusts the authority
}

// NewCert makes a certificate for the given host names and addresses; with none, for localhost, 127.0.0.1 and ::1.
func NewCert(t testing.TB, hosts ...string) *Cert {
	t.Helper()
	if len(hosts) == 0 {
		hosts = []string{"localhost", "127.0.0.1", "::1"}
	}
	authority, authorityKey := sign(t, &x509.Certificate{
		Subject: pkix.Name{CommonName: "Hearth test authority"}, IsCA: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil, nil)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: hosts[0]}, KeyUsage: x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	leaf, key := sign(t, template, authority, authorityKey)
	keyBytes, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	dir := TempDir(t)
	save := func(name, kind string, der []byte) string {
		WriteFiles(t, dir, map[string]string{name: string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))})
		return filepath.Join(dir, name)
	}
	cert := &Cert{
		CertFile: save("cert.pem", "CERTIFICATE", leaf.Raw),
		KeyFile:  save("key.pem", "PRIVATE KEY", keyBytes),
		CAFile:   save("ca.pem", "CERTIFICATE", authority.Raw),
		Pair:     tls.Certificate{Certificate: [][]byte{leaf.Raw}, PrivateKey: key, Leaf: leaf},
		Pool:     x509.NewCertPool(),
	}
	cert.Pool.AddCert(authority)
	return cert
}

// sign gives the template a new key and has the parent sign it; without a parent it signs itself.
func sign(t testing.TB, template, parent *x509.Certificate, parentKey *ecdsa.PrivateKey) (*x509.Certificate, *ecdsa.PrivateKey) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	if parent == nil {
		parent, parentKey = template, key
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	template.BasicConstraintsValid = true
	der, err := x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, parentKey)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	return cert, key
}

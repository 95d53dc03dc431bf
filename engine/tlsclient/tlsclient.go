// Package tlsclient sets up TLS towards origins and upstreams, in the same way
// for every protocol and module.
package tlsclient

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/hearthcache/hearth/engine/textfile"
)

// maxFile has room for any bundle of authorities.
const maxFile = 16 << 20

// Setup says how a client checks servers and proves who it is. It holds the
// contents of files, so two that are equal can share connections.
type Setup struct {
	// ServerName is asked for and checked. If it is empty, a dialler supplies the host.
	ServerName string
	// Authorities holds PEM certificates to trust instead of the system's.
	Authorities string
	// Insecure accepts any certificate.
	Insecure bool

	certificate, key string
}

// Trust adds the certificates of a PEM file to the authorities.
func (s *Setup) Trust(path string) error {
	text, err := textfile.Read(path, maxFile)
	if err != nil {
		return err
	}
	if !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
		return fmt.Errorf("%s holds no PEM certificate", path)
	}
	s.Authorities += text
	return nil
}

// Present reads the client's own certificate and key from PEM files.
func (s *Setup) Present(certFile, keyFile string) error {
	certificate, certErr := textfile.Read(certFile, maxFile)
	key, keyErr := textfile.Read(keyFile, maxFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return err
	}
	if _, err := tls.X509KeyPair([]byte(certificate), []byte(key)); err != nil {
		return err
	}
	s.certificate, s.key = certificate, key
	return nil
}

// Config returns a new configuration that offers the protocols, and resumes its own sessions.
func (s Setup) Config(protocols ...string) *tls.Config {
	config := &tls.Config{
		MinVersion: tls.VersionTLS12, ServerName: s.ServerName, InsecureSkipVerify: s.Insecure,
		NextProtos: protocols, ClientSessionCache: tls.NewLRUClientSessionCache(0),
	}
	if s.Authorities != "" {
		config.RootCAs = x509.NewCertPool()
		config.RootCAs.AppendCertsFromPEM([]byte(s.Authorities))
	}
	if s.certificate != "" {
		pair, _ := tls.X509KeyPair([]byte(s.certificate), []byte(s.key)) // Present has checked it
		config.Certificates = []tls.Certificate{pair}
	}
	return config
}

// Digest is the same for equal set-ups, and gives nothing of the key away.
func (s Setup) Digest() string {
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %q %t %q", s.ServerName, s.Authorities, s.Insecure, s.certificate)))
}

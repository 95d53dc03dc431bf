package upstream

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine/tlsclient"
)

// Target is one upstream resolver.
type Target struct {
	Address netip.AddrPort
	// TLS is nil for plain DNS.
	TLS *Authentication
	// With TLS, a URL makes it DNS over HTTPS, and QUIC makes it DNS over QUIC.
	URL  string
	QUIC bool
}

// Authentication says how a TLS server proves who it is: by a pinned key, or by
// a certificate for Hostname. With neither, the server is not checked.
type Authentication struct {
	Hostname string
	// Authorities holds PEM certificates to trust instead of the system's.
	Authorities string
	// Pins are SHA-256 digests of a SubjectPublicKeyInfo.
	Pins [][sha256.Size]byte
}

// ParseAddress reads 'ip' or 'ip@port'; 'ip#port', 'ip:port' and '[ip]:port' work too.
func ParseAddress(text string, defaultPort uint16) (netip.AddrPort, error) {
	host, port := strings.TrimSpace(text), uint64(defaultPort)
	if whole, err := netip.ParseAddrPort(host); err == nil {
		host, port = whole.Addr().String(), uint64(whole.Port())
	} else if at := strings.IndexAny(host, "@#"); at >= 0 {
		if port, err = strconv.ParseUint(host[at+1:], 10, 16); err != nil {
			port = 0
		}
		host = host[:at]
	}
	address, err := netip.ParseAddr(strings.Trim(host, "[]"))
	switch {
	case err != nil:
		return netip.AddrPort{}, fmt.Errorf("%q is not an IP address, or one with @port", text)
	case port == 0:
		return netip.AddrPort{}, fmt.Errorf("the port in %q must be from 1 to 65535", text)
	}
	return netip.AddrPortFrom(address.Unmap(), uint16(port)), nil
}

// String returns the address as a config spells it.
func (t Target) String() string { return fmt.Sprintf("%s@%d", t.Address.Addr(), t.Address.Port()) }

// source names whose answers these are. It leaves out keys and authorities, so
// that renewing them keeps the cache.
func (t Target) source() string {
	if t.TLS == nil {
		return t.String()
	}
	return t.String() + " " + t.transport() + " " + cmp.Or(t.URL, t.TLS.Hostname)
}

// transport is empty for plain DNS.
func (t Target) transport() string {
	switch {
	case t.TLS == nil:
		return ""
	case t.URL != "":
		return "https"
	case t.QUIC:
		return "quic"
	}
	return "tls"
}

// identity differs between targets that cannot share a connection.
func (t Target) identity() string {
	if t.TLS == nil {
		return t.source()
	}
	return fmt.Sprintf("%s %s %x %x", t.source(), t.TLS.Hostname, t.TLS.Pins, sha256.Sum256([]byte(t.TLS.Authorities)))
}

func (a *Authentication) config() *tls.Config {
	unchecked := a.Hostname == "" || len(a.Pins) > 0 && a.Authorities == ""
	config := tlsclient.Setup{ServerName: a.Hostname, Authorities: a.Authorities, Insecure: unchecked}.Config("dot")
	if len(a.Pins) > 0 {
		config.VerifyConnection = a.checkPins
	}
	return config
}

// checkPins accepts a pinned issuer only if the chain's signatures lead to it,
// because a server can send any certificate along with its own. An issuer signs
// for others too, so then the certificate must also be for the hostname, if one is given.
func (a *Authentication) checkPins(state tls.ConnectionState) error {
	chain := state.PeerCertificates
	for i, certificate := range chain {
		if i > 0 && chain[i-1].CheckSignatureFrom(certificate) != nil {
			break
		}
		if slices.Contains(a.Pins, sha256.Sum256(certificate.RawSubjectPublicKeyInfo)) {
			if i > 0 && a.Hostname != "" {
				return chain[0].VerifyHostname(a.Hostname)
			}
			return nil
		}
	}
	return errors.New("the server's key matches no pin_sha256")
}

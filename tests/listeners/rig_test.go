// Package listeners_test covers what all listeners have in common: ports, certificates,
// the PROXY protocol and sockets from systemd, and HTTP/3.
package listeners_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// whoModule notes the last client of each protocol, and answers HTTP with its address.
const whoModule = `local M = { hooks = {}, deadline = 10000, last = {} }
function M.hooks.request(req)
  M.last[req.protocol] = req.client
  if req.protocol == 'http' and req.path ~= '/secure' then req:answer(200, req.client) end
end
return M`

// localDNS answers one name, and asks no upstream.
const localDNS = `policy.add(policy.domains(policy.ANSWER{ [kres.type.A] = { rdata = '192.0.2.7', ttl = '5m' } }, 'a.lan')) policy.add(policy.all(policy.REFUSE))
`

// dialFrom connects from one of loopback's addresses.
func dialFrom(t *testing.T, source, address string) net.Conn {
	t.Helper()
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}}
	conn, err := dialer.DialContext(t.Context(), "tcp", address)
	assert.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	assert.NoError(t, conn.SetDeadline(time.Now().Add(harness.Patience)))
	return conn
}

// say sends text and returns the first line of the reply, which is empty if the server hangs up.
func say(t *testing.T, conn net.Conn, text string) string {
	t.Helper()
	_, err := io.WriteString(conn, text)
	assert.NoError(t, err)
	line, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.TrimSpace(line)
}

// presented returns the certificate that a client gets for a name. With roots, it must be valid.
func presented(t *testing.T, address, name string, roots *x509.CertPool) (*x509.Certificate, error) {
	t.Helper()
	dialer := tls.Dialer{Config: &tls.Config{ServerName: name, RootCAs: roots, InsecureSkipVerify: roots == nil}}
	conn, err := dialer.DialContext(t.Context(), "tcp", address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return conn.(*tls.Conn).ConnectionState().PeerCertificates[0], nil
}

func pair(cert *harness.Cert) string { return fmt.Sprintf("{ %q, %q }", cert.CertFile, cert.KeyFile) }

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) { // some lines name the public authority
		return
	}
	a, b := harness.NewCert(t), harness.NewCert(t)
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'webmgmt' })", harness.Port(t)))
	for line, want := range map[string]string{
		"net.listen('127.0.0.1', 80, { kind = 'http', http3 = true })":           "http3 needs kind = 'http' and tls = true",
		"net.listen('./s', { kind = 'http', tls = true, http3 = true })":         "http3 needs an IP address",
		"net.listen('127.0.0.1', 53, { proxy_protocol = true })":                 "proxy_protocol must be a list of subnets",
		"net.listen('127.0.0.1', 53, { proxy_protocol = { 'lb' } })":             "'lb' is not a subnet",
		"net.listen('127.0.0.1', 853, { kind = 'doq', proxy_protocol = '::1' })": "no form for kind 'doq'",
		"net.listen('./s', { kind = 'control', proxy_protocol = '::1' })":        "takes no proxy_protocol",
		"net.tls{}":                             "no certificate and no acme",
		"net.tls('a.pem')":                      "a certificate is two files",
		"net.tls{ { cert = 'a.pem' } }":         "a certificate is two files",
		"net.tls{ { 'gone.pem', 'gone.key' } }": "gone.pem",
		fmt.Sprintf("net.tls{ { %q, %q } }", a.CertFile, b.KeyFile): "does not match",
		"net.tls{ acne = {} }":                                                       "did you mean 'acme'?",
		"net.tls{ acme = { agree = true } }":                                         "at least one name",
		"net.tls{ acme = { hosts = 'www.example.com' } }":                            "agree = true",
		"net.tls{ acme = { hosts = '*.example.com', agree = true } }":                "needs the DNS challenge",
		"net.tls{ acme = { hosts = 'https://example.com/', agree = true } }":         "a name alone",
		"net.tls{ acme = { hosts = 'localhost', agree = true } }":                    "a public authority issues none",
		"net.tls{ acme = { hosts = 'a.test', agree = true, directory = 'pebble' } }": "not an https URL",
	} {
		assert.Contains(t, harness.Run(t, "ctl", "-s", h.Socket, line).Output(), want)
	}
}

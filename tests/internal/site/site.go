// Package site runs one real origin for each protocol, with contents that follow
// from a key's number, and clients that check every answer against that.
package site

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// Keys is how many numbered names, Redis keys and URLs there are. On DNS and HTTP
// the even ones last 300 seconds and the odd ones one second.
const Keys = 500

// Site is the three origins.
type Site struct {
	NSD   *harness.NSD
	Redis *harness.Redis
	Nginx *harness.Nginx
}

// Name is the numbered domain.
func Name(n int) string { return fmt.Sprintf("h%d.test.", n) }

// Key is the numbered Redis key.
func Key(n int) string { return fmt.Sprintf("key:%d", n) }

// Path is the numbered URL's path. Every tenth has a large body.
func Path(n int) string {
	if n%10 == 0 {
		return fmt.Sprintf("/large/%d", n)
	}
	return fmt.Sprintf("/%s/%d", []string{"long", "short"}[n%2], n)
}

// Address is that of the numbered domain.
func Address(n int) string { return fmt.Sprintf("127.9.%d.%d", n/256, n%256) }

func body(n int) string {
	if n%10 == 0 {
		return strings.Repeat(fmt.Sprintf("%7d\n", n), 12000)
	}
	return "object " + Path(n)
}

const nginxDirectives = `
	location /long/ { add_header Cache-Control "max-age=300"; return 200 "object $uri"; }
	location /short/ { add_header Cache-Control "max-age=1, stale-while-revalidate=1"; return 200 "object $uri"; }
	location /large/ { add_header Cache-Control "max-age=300"; add_header Surrogate-Key large; }
	location /files/ { add_header Cache-Control "max-age=300"; add_header Surrogate-Key $uri; }
	location /files/brief/ { add_header Cache-Control "max-age=1"; add_header Surrogate-Key $uri; }
	location /private/ { add_header Cache-Control private; return 200 "$request_id"; }
	location /varied/ { add_header Cache-Control "max-age=300"; add_header Vary Accept-Language; return 200 "in $http_accept_language"; }
`

// Start starts the origins. Any name under bulk.test. has a TXT record of 1,000 bytes.
func Start(t testing.TB) *Site {
	t.Helper()
	var zone strings.Builder
	for n := range Keys {
		fmt.Fprintf(&zone, "%s %d A %s\n", Name(n), []int{300, 1}[n%2], Address(n))
	}
	zone.WriteString("*.bulk 300 TXT" + strings.Repeat(` "`+strings.Repeat("x", 249)+`"`, 4))
	s := &Site{
		NSD:   harness.StartNSD(t, map[string]string{"test": zone.String()}),
		Redis: harness.StartRedis(t, "--enable-debug-command", "local"),
		Nginx: harness.StartNginx(t, nginxDirectives),
	}
	s.Redis.CLI("debug", "populate", fmt.Sprint(Keys)) // key:N holds value:N
	for n := 0; n < Keys; n += 10 {
		s.Nginx.WriteFile(Path(n), body(n))
	}
	return s
}

// Ports has one loopback port for each protocol.
type Ports struct{ DNS, RESP, HTTP int }

// NewPorts reserves ports.
func NewPorts(t testing.TB) Ports {
	return Ports{harness.Port(t), harness.Port(t), harness.Port(t)}
}

// Ports returns those of the origins.
func (s *Site) Ports() Ports { return Ports{s.NSD.Port, s.Redis.Port, s.Nginx.Port} }

// Config has Hearth listen on front and cache all three protocols of origins.
func Config(front, origins Ports) string {
	return fmt.Sprintf(`
net.listen('127.0.0.1', %d)
net.listen('127.0.0.1', %d, { kind = 'resp' })
net.listen('127.0.0.1', %d, { kind = 'http' })
policy.add(policy.all(policy.FORWARD('127.0.0.1@%d')))
resp.upstream('127.0.0.1:%d')
remap.add('/', 'http://127.0.0.1:%d/')
modules = { query_cache = { enabled = 1, mode = 1, expire = 60000, invalidate = 'tracking' } }
`, front.DNS, front.RESP, front.HTTP, origins.DNS, origins.RESP, origins.HTTP)
}

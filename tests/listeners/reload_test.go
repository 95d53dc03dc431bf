package listeners_test

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/quic-go/quic-go/http3"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// busy keeps a request under way over HTTP/3. finish lets the origin answer, and returns what the client got.
func (s *site) busy(client *http3.Transport) (finish func() string) {
	answered := make(chan string, 1)
	go func() {
		got, err := s.ask(client, http.MethodGet, "/slow", nil)
		answered <- fmt.Sprint(got, err)
	}()
	<-s.arrived
	return func() string {
		<-s.arrived
		return <-answered
	}
}

// reload returns what the console says to a config with another address and options.
func (s *site) reload(address, options string) string {
	s.WriteConfig(s.config(address, options))
	return harness.Run(s.t, "ctl", "-s", s.Socket, "reload()").Output()
}

func (s *site) expectHTTP3() {
	s.t.Helper()
	got, err := s.ask(s.client(), http.MethodGet, "/a", nil)
	assert.Equal(s.t, "a new HTTP/3 client", fmt.Sprint(got, err), "200 GET 0 <nil>")
}

func TestAReloadKeepsABusyHTTP3Listener(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) { // so that the machine lacks 192.0.2.1
		return
	}
	s := startSite(t)
	finish := s.busy(s.client())
	assert.Contains(t, s.reload("192.0.2.1", "http3 = true"), "cannot assign requested address")
	s.expectHTTP3()
	assert.Contains(t, s.reload("127.0.0.1", "http3 = true, freebind = true"), "true")
	s.expectHTTP3()
	assert.Equal(t, "the request under way", finish(), "200 GET 0 <nil>")
}

func TestHTTP3ComesBackWhileItsOldConnectionsDrain(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	finish := s.busy(s.client())
	defer finish()
	assert.Contains(t, s.reload("127.0.0.1", "http3 = false"), "true")
	assert.Contains(t, s.reload("127.0.0.1", "http3 = true"), "true")
	s.expectHTTP3()
}

package site

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// Host is the host of every URL, so that all nodes of a fleet see the same URLs.
const Host = "site.test"

// ErrWrong marks an answer that looks good and is not the origin's. Any other
// error is a failure that the client was told of.
var ErrWrong = errors.New("wrong answer")

// Client keeps its connections open and never retries. It may be used concurrently.
type Client struct {
	Redis   *redis.Client
	timeout time.Duration
	baseURL string
	http    *http.Client
	dns     func(network string, query *dns.Msg) (*dns.Msg, error)
}

// NewClient returns a client that waits for each answer as long as timeout.
func NewClient(t testing.TB, ports Ports, timeout time.Duration) *Client {
	c := &Client{
		timeout: timeout, baseURL: "http://" + harness.Addr(ports.HTTP),
		dns: func(network string, query *dns.Msg) (*dns.Msg, error) {
			reply, _, err := (&dns.Client{Net: network, Timeout: timeout}).Exchange(query, harness.Addr(ports.DNS))
			return reply, err
		},
		http: &http.Client{Timeout: timeout, Transport: &http.Transport{MaxIdleConnsPerHost: 64}},
		Redis: redis.NewClient(&redis.Options{
			Addr: harness.Addr(ports.RESP), MaxRetries: -1, DialerRetries: 1, ReadTimeout: timeout, DisableIdentity: true, PoolSize: 64,
		}),
	}
	t.Cleanup(c.Close)
	return c
}

// UseHTTP sends the client's HTTP requests another way. The caller closes the transport.
func (c *Client) UseHTTP(baseURL string, transport http.RoundTripper) {
	c.baseURL, c.http = baseURL, &http.Client{Timeout: c.timeout, Transport: transport}
}

// UseDNS sends the client's DNS queries another way, whichever network they name.
func (c *Client) UseDNS(exchange func(*dns.Msg) (*dns.Msg, error)) {
	c.dns = func(_ string, query *dns.Msg) (*dns.Msg, error) { return exchange(query) }
}

// Close ends the connections.
func (c *Client) Close() {
	c.http.CloseIdleConnections()
	_ = c.Redis.Close() // it may be closed already
}

// Exchange asks one DNS question over "udp" or "tcp".
func (c *Client) Exchange(network, name string, qtype uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(1232, false)
	query.AuthenticatedData = true
	reply, err := c.dns(network, query)
	if err == nil && reply.Rcode == dns.RcodeServerFailure {
		err = fmt.Errorf("%s: SERVFAIL", name)
	}
	return reply, err
}

// TTL checks the numbered name and returns its TTL.
func (c *Client) TTL(n int) (int, error) {
	reply, err := c.Exchange([]string{"udp", "udp", "tcp"}[n%3], Name(n), dns.TypeA)
	if err != nil {
		return 0, err
	}
	if len(reply.Answer) == 1 {
		if a, ok := reply.Answer[0].(*dns.A); ok && a.Hdr.Name == Name(n) && a.A.String() == Address(n) {
			return int(a.Hdr.Ttl), nil
		}
	}
	return 0, fmt.Errorf("%w to %s: %s", ErrWrong, Name(n), reply)
}

// DNS checks the numbered name.
func (c *Client) DNS(n int) error {
	_, err := c.TTL(n)
	return err
}

// RESP checks the numbered key and the next, in one pipeline.
func (c *Client) RESP(n int) error {
	ctx, pipe := context.Background(), c.Redis.Pipeline()
	numbers := []int{n, (n + 1) % Keys}
	replies := []*redis.StringCmd{pipe.Get(ctx, Key(numbers[0])), pipe.Get(ctx, Key(numbers[1]))}
	_, failure := pipe.Exec(ctx)
	for i, reply := range replies {
		if value, err := reply.Result(); errors.Is(err, redis.Nil) || failure == nil && value != fmt.Sprint("value:", numbers[i]) {
			return fmt.Errorf("%w to %s: %q", ErrWrong, Key(numbers[i]), value)
		}
	}
	return failure
}

// Fetch makes an HTTP request, with header lines such as "Name: value".
func (c *Client) Fetch(method, path string, header ...string) (*http.Response, string, error) {
	request, err := http.NewRequest(method, c.baseURL+path, nil)
	if err != nil {
		return nil, "", err
	}
	request.Host = Host
	for _, line := range header {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, "", err
	}
	defer response.Body.Close()
	received, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode >= http.StatusInternalServerError {
		err = fmt.Errorf("%s: %s", path, response.Status)
	}
	return response, string(received), err
}

// HTTP checks the numbered URL.
func (c *Client) HTTP(n int) error {
	response, received, err := c.Fetch(http.MethodGet, Path(n)) //nolint:bodyclose // Fetch closes it
	if err == nil && (response.StatusCode != http.StatusOK || received != body(n)) {
		return fmt.Errorf("%w to %s: %s, %d bytes: %.60q", ErrWrong, Path(n), response.Status, len(received), received)
	}
	return err
}

// Protocols returns the three checks by name.
func (c *Client) Protocols() map[string]func(n int) error {
	return map[string]func(int) error{"dns": c.DNS, "resp": c.RESP, "http": c.HTTP}
}

// Must checks the numbered name and URL.
func (c *Client) Must(t testing.TB, numbers ...int) {
	t.Helper()
	for _, n := range numbers {
		if err := errors.Join(c.DNS(n), c.HTTP(n)); err != nil {
			t.Fatal(err)
		}
	}
}

// ExpectFetches asserts how often the origins were asked for the numbered name and URL.
func (s *Site) ExpectFetches(t testing.TB, n, want int) {
	t.Helper()
	if names, urls := s.NSD.Count(Name(n)), s.Nginx.Count(Path(n)); names != want || urls != want {
		t.Fatalf("number %d: nsd was asked %d times and nginx %d, want %d each", n, names, urls, want)
	}
}

// Purge removes the numbered name and URL.
func Purge(h *harness.Hearth, n int) {
	h.Do(fmt.Sprintf("cache.clear(%q) cache.clear(%q)", Name(n), "http://"+Host+Path(n)))
}

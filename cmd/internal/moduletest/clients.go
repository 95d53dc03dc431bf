package moduletest

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/tidwall/redcon"

	"github.com/hearthcache/hearth/engine"
)

// directMark is a command that tells the Redis origin that a connection is the test's own.
const directMark = "HEARTH.TEST"

// clients make a test's requests, to the server's listeners and nowhere else.
type clients struct {
	dns, redis, http string

	mu          sync.Mutex
	connections map[string]net.Conn // to Redis, by user and client
}

// dial connects from the loopback address that the request names as its client.
func dial(ctx context.Context, address string, request engine.Value) (net.Conn, error) {
	client, err := netip.ParseAddr(cmp.Or(request.Get("client").Text(), loopback))
	if err != nil || !client.Is4() || !client.IsLoopback() {
		return nil, fmt.Errorf("client must be an address such as '127.0.0.2', not %s", request.Get("client"))
	}
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(client, 0))}
	return dialer.DialContext(ctx, "tcp", address)
}

func (c *clients) askHTTP(ctx context.Context, given engine.Value) (engine.Value, error) {
	request, err := http.NewRequestWithContext(ctx, given.Get("method").Text(), given.Get("url").Text(), strings.NewReader(toText(given.Get("body"))))
	if err != nil {
		return engine.Value{}, err
	}
	request.Header = toHeader(given.Get("headers"))
	request.Host, request.URL.Scheme = cmp.Or(request.Header.Get("Host"), request.Host), "http"
	transport := &http.Transport{
		DisableCompression: true,
		DialContext:        func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, c.http, given) },
	}
	defer transport.CloseIdleConnections()
	response, err := transport.RoundTrip(request)
	if err != nil {
		return engine.Value{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	return engine.Record(field("status", engine.Number(response.StatusCode)), field("headers", fromHeader(response.Header)), field("body", engine.Text(string(body)))), err
}

// askDNS uses TCP, so that an answer of any size arrives.
func (c *clients) askDNS(ctx context.Context, given engine.Value) (engine.Value, error) {
	qtype, known := dns.StringToType[strings.ToUpper(given.Get("type").Text())]
	if !known {
		return engine.Value{}, fmt.Errorf("%s is not a record type", given.Get("type"))
	}
	conn, err := dial(ctx, c.dns, given)
	if err != nil {
		return engine.Value{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	client := dns.Client{Timeout: 2 * time.Minute} // longer than any req:wait
	reply, _, err := client.ExchangeWithConnContext(ctx, new(dns.Msg).SetQuestion(dns.Fqdn(given.Get("name").Text()), qtype), &dns.Conn{Conn: conn})
	if err != nil {
		return engine.Value{}, err
	}
	records := make([]engine.Value, len(reply.Answer))
	for i, rr := range reply.Answer {
		header, columns := rr.Header(), strings.SplitN(rr.String(), "\t", 5)
		records[i] = engine.Record(
			field("name", engine.Text(header.Name)), field("type", engine.Text(dns.Type(header.Rrtype).String())),
			field("ttl", engine.Number(header.Ttl)), field("data", engine.Text(columns[len(columns)-1])))
	}
	return engine.Record(field("rcode", engine.Text(dns.RcodeToString[reply.Rcode])), field("records", engine.List(records...))), nil
}

// askRedis keeps a connection for each user, so that MULTI and SELECT work.
func (c *clients) askRedis(ctx context.Context, given engine.Value, origin string) (engine.Value, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	address, greeting := c.redis, engine.Value{}
	if user := given.Get("user").Text(); given.Get("direct").Bool() {
		address, greeting = origin, engine.Texts(directMark)
	} else if user != "" {
		greeting = engine.Texts("AUTH", user, "password")
	}
	key := address + greeting.String() + given.Get("client").Text()
	if c.connections[key] == nil {
		conn, err := dial(ctx, address, given)
		if err != nil {
			return engine.Value{}, err
		}
		if c.connections == nil {
			c.connections = map[string]net.Conn{}
		}
		if c.connections[key] = conn; greeting.Kind() != engine.NilValue {
			if reply, err := exchangeRedis(ctx, conn, greeting); err != nil || reply.Text() != "OK" {
				return reply, err
			}
		}
	}
	return exchangeRedis(ctx, c.connections[key], given.Get("command"))
}

func exchangeRedis(ctx context.Context, conn net.Conn, command engine.Value) (engine.Value, error) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	request := redcon.AppendArray(nil, len(command.Items()))
	for _, argument := range command.Items() {
		request = redcon.AppendBulkString(request, toText(argument))
	}
	_, err := conn.Write(request)
	var received []byte
	for buffer := make([]byte, 64<<10); err == nil && len(received) < maxBody; {
		var n int
		n, err = conn.Read(buffer)
		received = append(received, buffer[:n]...)
		if length, reply := redcon.ReadNextRESP(received); length > 0 {
			return fromRESP(reply), nil
		}
	}
	return engine.Value{}, fmt.Errorf("no RESP2 reply: %w", cmp.Or(err, io.ErrShortBuffer))
}

// fromRESP gives false for a missing value, and { err = text } for an error.
func fromRESP(reply redcon.RESP) engine.Value {
	switch {
	case reply.Type == redcon.Error:
		return engine.Record(field("err", engine.Text(reply.String())))
	case reply.Type == redcon.Integer:
		return engine.Number(reply.Int())
	case reply.Type == redcon.Array && reply.Count >= 0:
		var items []engine.Value
		reply.ForEach(func(item redcon.RESP) bool {
			items = append(items, fromRESP(item))
			return true
		})
		return engine.List(items...)
	case reply.Type == redcon.Array || reply.Type == redcon.Bulk && reply.Data == nil:
		return engine.Bool(false)
	}
	return engine.Text(reply.String())
}

func (c *clients) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.connections {
		_ = conn.Close()
	}
}

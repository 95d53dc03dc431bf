// Package respconn is a Redis client for tests that shows the bytes and does
// nothing of its own accord. It shares no code with the proxy.
package respconn

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// Value is one reply.
type Value struct {
	// Raw is the whole encoding, and Text the content of anything but an aggregate.
	Raw, Text string
	Items     []Value
}

// String is short: "OK", "-ERR ...", "7", "nil" or "[a b]".
func (v Value) String() string {
	switch {
	case v.Raw == "_\r\n" || v.Raw == "$-1\r\n" || v.Raw == "*-1\r\n":
		return "nil"
	case v.IsError():
		return "-" + v.Text
	case v.Items != nil:
		return fmt.Sprint(v.Items)
	}
	return v.Text
}

// IsError reports whether the value is an error reply.
func (v Value) IsError() bool { return strings.HasPrefix(v.Raw, "-") }

// Conn is a connection that closes when the test ends.
type Conn struct {
	net.Conn
	t      testing.TB
	reader *bufio.Reader
}

// Dial connects to an address.
func Dial(t testing.TB, address string) *Conn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	return New(t, conn)
}

// New takes over a connection that is already open, such as one under TLS.
func New(t testing.TB, conn net.Conn) *Conn {
	t.Cleanup(func() { _ = conn.Close() })
	return &Conn{conn, t, bufio.NewReader(conn)}
}

// Encode makes a request of words.
func Encode(words ...string) string {
	var request strings.Builder
	fmt.Fprintf(&request, "*%d\r\n", len(words))
	for _, word := range words {
		fmt.Fprintf(&request, "$%d\r\n%s\r\n", len(word), word)
	}
	return request.String()
}

// Pipeline encodes commands, each split at its spaces.
func Pipeline(commands ...string) string {
	var requests strings.Builder
	for _, command := range commands {
		requests.WriteString(Encode(strings.Fields(command)...))
	}
	return requests.String()
}

// Send writes a Pipeline in one piece. A failure shows in the next read.
func (c *Conn) Send(commands ...string) { _, _ = io.WriteString(c, Pipeline(commands...)) }

// Read gives the bytes that Next has not taken.
func (c *Conn) Read(p []byte) (int, error) { return c.reader.Read(p) }

// Next reads a value. It may be called from any one goroutine.
func (c *Conn) Next() (Value, error) {
	_ = c.SetReadDeadline(time.Now().Add(harness.Patience))
	return Read(c.reader)
}

// Reply reads a value, or fails the test.
func (c *Conn) Reply() Value {
	c.t.Helper()
	value, err := c.Next()
	if err != nil {
		c.t.Fatalf("reading a reply: %v", err)
	}
	return value
}

// Do runs one command.
func (c *Conn) Do(command string) Value {
	c.t.Helper()
	c.Send(command)
	return c.Reply()
}

// Expect sends commands, separated by semicolons, as one pipeline. The replies,
// separated likewise, must match; one that ends in "..." is a prefix.
func (c *Conn) Expect(commands, replies string) {
	c.t.Helper()
	if commands != "" {
		c.Send(strings.Split(commands, ";")...)
	}
	for i, want := range strings.Split(replies, "; ") {
		got := c.Reply().String()
		if prefix, open := strings.CutSuffix(want, "..."); got != want && (!open || !strings.HasPrefix(got, prefix)) {
			c.t.Fatalf("%s: reply %d is %q, want %q", commands, i+1, got, want)
		}
	}
}

// Read reads one value from any stream.
func Read(r *bufio.Reader) (Value, error) {
	line, err := r.ReadString('\n')
	if err != nil {
		return Value{}, err
	}
	if !strings.HasSuffix(line, "\r\n") || !strings.ContainsAny(line[:1], "+-:_,#($=!*~>%") {
		return Value{}, fmt.Errorf("%q is not RESP", line)
	}
	v := Value{Raw: line, Text: line[1 : len(line)-2]}
	size, _ := strconv.Atoi(v.Text)
	switch kind := line[0]; {
	case size < 0:
	case kind == '$' || kind == '=' || kind == '!':
		body := make([]byte, size+2)
		_, err = io.ReadFull(r, body)
		v.Raw += string(body)
		v.Text = v.Raw[len(line) : len(line)+size]
	case kind == '*' || kind == '~' || kind == '>' || kind == '%':
		if kind == '%' {
			size *= 2
		}
		raw := []string{line}
		for v.Text, v.Items = "", []Value{}; len(v.Items) < size && err == nil; {
			var item Value
			item, err = Read(r)
			v.Items, raw = append(v.Items, item), append(raw, item.Raw)
		}
		v.Raw = strings.Join(raw, "")
	}
	return v, err
}

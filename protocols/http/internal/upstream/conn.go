package upstream

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

const (
	readBufferSize = 8 << 10
	// keptHeadSize is the largest buffer for the heads of requests that a connection keeps.
	keptHeadSize = 4 << 10
	// continueTimeout is how long an upload waits for 100 Continue before it is sent anyway.
	continueTimeout = time.Second
	// uploadGrace is how long a response that has ended waits to hear that its upload has too.
	uploadGrace = 50 * time.Millisecond
)

var errNoResponse = errors.New("the origin closed the connection without a response")

// conn is an HTTP/1.1 connection. It belongs to one call at a time, or to the pool. Nothing reads
// it while it is idle, so it is looked at before each use.
type conn struct {
	pool      *pool
	authority string
	socket    net.Conn
	carrier   net.Conn // socket, or TLS over it
	probe     *probe
	reader    *bufio.Reader
	head      []byte
	// retires is when the connection is too old for another call, and expires when it has been idle too long.
	retires, expires engine.Instant

	// What follows is about the current call.
	unsent    []byte // a head that the first read is to send
	framing   http1.Framing
	left      int64              // of a Sized body
	chunks    *http1.ChunkReader // of a Chunked one
	reusable  bool
	keepAlive time.Duration
	// reading is the call whose timer bounds each read of the body.
	reading *call
	upload  *Upload
	// uploaded gets whether the whole of the upload was written.
	uploaded chan bool
}

func newConn(p *pool, socket, carrier net.Conn, authority string, retires engine.Instant) *conn {
	c := &conn{pool: p, authority: authority, socket: socket, carrier: carrier, probe: newProbe(socket), retires: retires}
	c.reader = bufio.NewReaderSize(c, readBufferSize)
	return c
}

// Read feeds reader.
func (c *conn) Read(p []byte) (int, error) {
	if c.unsent != nil {
		return c.exchange(p)
	}
	if c.reading != nil {
		return c.reading.await(c.carrier, p)
	}
	return c.carrier.Read(p)
}

// exchange sends the unsent head, and reads the start of the response.
func (c *conn) exchange(p []byte) (int, error) {
	rest, n, err := c.probe.exchange(c.unsent, p)
	if c.unsent = nil; n > 0 || err != nil {
		return n, err
	}
	if len(rest) > 0 {
		if _, err := c.carrier.Write(rest); err != nil {
			return 0, err
		}
	}
	return c.carrier.Read(p)
}

// current reports whether an idle connection is young enough for another call.
func (c *conn) current() bool {
	now := c.pool.client.Clock.Now()
	return now < c.retires && now < c.expires
}

func (c *conn) close() { _ = c.socket.Close() }
func (c *conn) abort() { c.close() }

func (c *conn) roundTrip(call *call) (hasBody bool, err error) {
	r := call.request
	exclusive := r.exclusive()
	c.head = appendHead(c.head[:0], r, cmp.Or(r.Host, call.authority), exclusive)
	c.pool.client.Writes.Join()
	switch {
	case call.reused && r.Body == nil && c.carrier == c.socket:
		c.unsent = c.head
	case call.reused && !c.probe.quiet():
		return false, errStale
	default:
		if _, err := c.carrier.Write(c.head); err != nil {
			return false, err
		}
	}
	var proceed chan bool
	if c.upload = r.Body; r.Body != nil {
		if c.uploaded = make(chan bool, 1); field.Has(field.Joined(r.Header, "Expect"), "100-continue") {
			proceed = make(chan bool, 1)
			defer close(proceed)
		}
		go c.send(call, r.Body.attach(call), proceed, c.uploaded)
	}
	if _, err := c.reader.Peek(1); errors.Is(err, io.EOF) {
		return false, errNoResponse
	} else if err != nil {
		return false, err
	}
	call.answered, c.reusable = true, !exclusive
	if err := c.readHead(call, proceed); err != nil {
		return false, err
	}
	c.left, c.reading, c.keepAlive = call.response.ContentLength, call, keepAliveOf(call.response.Header)
	if call.response.StatusCode == http.StatusSwitchingProtocols {
		c.reading = nil
	} else if c.framing == http1.Chunked {
		c.chunks = http1.NewChunkReader(c.reader)
	}
	return c.framing != http1.NoBody, nil
}

// readHead reads up to the final response, and lets a waiting upload proceed once the origin wants it.
func (c *conn) readHead(call *call, proceed chan<- bool) (err error) {
	call.response.Header = call.request.Spare
	for response := &call.response; ; {
		if c.framing, err = http1.ReadResponse(c.reader, call.request.Method, response); errors.Is(err, io.EOF) {
			return errNoResponse
		} else if err != nil {
			return err
		}
		c.reusable = c.reusable && !response.Close
		if proceed != nil && (response.StatusCode == http.StatusContinue || response.StatusCode/100 == 2 && !response.Close) {
			proceed <- true
			proceed = nil
		}
		if response.StatusCode >= http.StatusOK || response.StatusCode == http.StatusSwitchingProtocols {
			return nil
		}
		if err := call.interim(response.StatusCode, response.Header); err != nil {
			return err
		}
	}
}

func appendHead(dst []byte, r *Request, host string, exclusive bool) []byte {
	dst = append(append(append(dst, r.Method...), ' '), r.Target...)
	dst = http1.AppendField(append(dst, " HTTP/1.1\r\n"...), "Host", host)
	for name, values := range r.Header {
		if name != "Content-Length" && name != "Transfer-Encoding" && name != "Host" && name != "Trailer" {
			dst = http1.AppendField(dst, name, values...)
		}
	}
	if r.Header["Te"] != nil { // RFC 9110, 10.1.4
		dst = append(dst, "Connection: TE\r\n"...)
	}
	if exclusive {
		dst = append(dst, "Connection: close\r\n"...)
	}
	switch {
	case r.Body != nil && r.Body.Length < 0:
		if dst = append(dst, "Transfer-Encoding: chunked\r\n"...); len(r.Body.announced) > 0 {
			dst = http1.AppendField(dst, "Trailer", strings.Join(r.Body.announced, ", "))
		}
	case r.Body != nil:
		dst = append(strconv.AppendInt(append(dst, "Content-Length: "...), r.Body.Length, 10), "\r\n"...)
	case r.Header["Content-Length"] != nil, r.Method == http.MethodPost, r.Method == http.MethodPut, r.Method == http.MethodPatch:
		dst = append(dst, "Content-Length: 0\r\n"...)
	}
	return append(dst, "\r\n"...)
}

// keepAliveOf returns how long the connection may be idle: a little less than the origin will keep it.
func keepAliveOf(header http.Header) time.Duration {
	for parameter := range field.Members(field.Joined(header, "Keep-Alive")) {
		name, value, _ := strings.Cut(parameter, "=")
		if timeout, valid := field.Delta(field.Trim(value)); valid && strings.EqualFold(field.Trim(name), "timeout") {
			return min(timeout-min(time.Second, timeout/2), idleTimeout)
		}
	}
	return idleTimeout
}

// send writes an upload while the caller reads the response, which may come before its end. A
// failure to write is left for that reader to find, since the origin may have said why.
func (c *conn) send(call *call, body *uploadReader, proceed <-chan bool, uploaded chan<- bool) {
	defer close(uploaded)
	if proceed != nil {
		select {
		case wanted := <-proceed:
			if !wanted {
				return
			}
		case <-time.After(continueTimeout):
		}
	}
	length := body.upload.Length
	size := int64(32 << 10)
	if length > 0 {
		size = min(size, length)
	}
	var chunk []byte
	for buffer := make([]byte, size); ; {
		n, err := body.Read(buffer)
		ended := errors.Is(err, io.EOF)
		if err != nil && !ended {
			call.interrupt(err)
			return
		}
		data := buffer[:n]
		if length < 0 {
			if chunk = chunk[:0]; n > 0 {
				chunk = http1.AppendChunk(chunk, data)
			}
			if ended {
				chunk = http1.AppendLastChunk(chunk, body.upload.trailer)
			}
			data = chunk
		}
		if _, err := c.carrier.Write(data); err != nil {
			return
		}
		if ended {
			uploaded <- true
			return
		}
	}
}

func (c *conn) ready() bool {
	if c.framing == http1.Chunked {
		return c.chunks.Ready()
	}
	return c.reader.Buffered() > 0
}

func (c *conn) read(call *call, p []byte) (n int, err error) {
	switch c.framing {
	case http1.Sized:
		n, err = c.reader.Read(p[:min(int64(len(p)), c.left)])
		if c.left -= int64(n); c.left == 0 {
			return n, io.EOF
		} else if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return n, err
	case http1.Chunked:
		if n, err = c.chunks.Read(p); errors.Is(err, io.EOF) {
			call.response.Trailer, c.reusable = c.chunks.Trailer, c.reusable && !c.chunks.Irregular
		}
		return n, err
	default:
		return c.reader.Read(p)
	}
}

func (c *conn) release(whole bool) {
	if !whole || !c.reusable || !c.uploadEnded() || !c.drained() {
		c.close()
		return
	}
	if c.reading, c.chunks, c.upload, c.uploaded = nil, nil, nil, nil; cap(c.head) > keptHeadSize {
		c.head = nil
	}
	c.expires = c.pool.client.Clock.Now().Add(c.keepAlive)
	c.pool.put(c)
}

func (c *conn) uploadEnded() bool {
	if c.upload == nil || c.upload.Unfinished() {
		return c.upload == nil
	}
	select {
	case whole := <-c.uploaded:
		return whole
	case <-time.After(uploadGrace):
		return false
	}
}

// drained reports whether nothing beyond the response has been read from the socket.
func (c *conn) drained() bool {
	if c.reader.Buffered() > 0 || c.carrier == c.socket {
		return c.reader.Buffered() == 0
	}
	// TLS has buffers of its own. A read whose deadline has passed returns only what they hold.
	_ = c.socket.SetReadDeadline(time.Unix(1, 0))
	var one [1]byte
	_, err := c.carrier.Read(one[:])
	return errors.Is(err, os.ErrDeadlineExceeded) && c.socket.SetReadDeadline(time.Time{}) == nil
}

package stream

import "net"

// Writer writes to a connection without ever waiting. One goroutine uses it at a time.
type Writer struct{ socket *socketWriter }

// NewWriter returns a writer to conn.
func (p *Pool) NewWriter(conn net.Conn) Writer {
	if p.Portable {
		return Writer{}
	}
	return Writer{newSocketWriter(conn)}
}

// TryWriteBoth is TryWrite for a head and a body, which it sends in one call without joining them.
func (w Writer) TryWriteBoth(head, body []byte) int {
	if w.socket == nil || len(head) == 0 || len(body) == 0 {
		return 0
	}
	return w.socket.tryWriteBoth(head, body)
}

// TryWrite returns how much of data the system took at once: on the portable
// path and under TLS, nothing. The connection's own Write takes the rest, and
// reports any error. The two must not run at the same time.
func (w Writer) TryWrite(data []byte) int {
	if w.socket == nil || len(data) == 0 {
		return 0
	}
	return w.socket.tryWrite(data)
}

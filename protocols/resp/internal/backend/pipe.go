package backend

import (
	"net"
	"sync"
	"time"
)

// pipe is the front end's side of a session. Unlike net.Pipe it has buffers, as a socket does.
type pipe struct {
	requests, replies *queue
	name              pipeAddress

	writing sync.Mutex

	reading       sync.Mutex
	readable      signal
	readLimit     deadline
	chunk, unread []byte
}

func (p *pipe) Read(dst []byte) (int, error) {
	p.reading.Lock()
	defer p.reading.Unlock()
	for len(p.unread) == 0 {
		var err error
		p.chunk, err = p.replies.take(p.chunk)
		if p.unread = p.chunk; len(p.unread) == 0 && err == nil {
			err = p.readLimit.await(p.readable)
		}
		if err != nil {
			return 0, err
		}
	}
	n := copy(dst, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *pipe) Write(data []byte) (int, error) {
	p.writing.Lock()
	defer p.writing.Unlock()
	return p.requests.Write(data)
}

// Close lets the commands already written run, as closing a socket does.
func (p *pipe) Close() error {
	p.requests.end(net.ErrClosed)
	p.replies.end(net.ErrClosed)
	return nil
}

func (p *pipe) SetDeadline(at time.Time) error {
	_ = p.SetReadDeadline(at)
	return p.SetWriteDeadline(at)
}

func (p *pipe) SetReadDeadline(at time.Time) error {
	p.readLimit.at.Store(&at)
	p.readable.raise()
	return nil
}

func (p *pipe) SetWriteDeadline(at time.Time) error {
	p.requests.writeLimit.at.Store(&at)
	p.requests.room.raise()
	return nil
}

func (p *pipe) LocalAddr() net.Addr  { return p.name }
func (p *pipe) RemoteAddr() net.Addr { return p.name }

type pipeAddress struct{ config *Config }

func (pipeAddress) Network() string  { return "pipe" }
func (a pipeAddress) String() string { return a.config.String() }

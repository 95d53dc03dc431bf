package resp_test

import (
	"bytes"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// tap sits between Hearth and Redis, to hold replies back or to cut them into single bytes.
type tap struct {
	address  string
	bytewise atomic.Bool
	// caught receives a signal for each reply that is held.
	caught chan struct{}

	mu       sync.Mutex
	pattern  []byte
	released chan struct{}
}

func startTap(t *testing.T, target string) *tap {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &tap{address: listener.Addr().String(), caught: make(chan struct{}, 1000)}
	t.Cleanup(func() {
		_ = listener.Close()
		p.release()
	})
	go func() {
		for {
			front, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(front, target)
		}
	}()
	return p
}

func (p *tap) relay(front net.Conn, target string) {
	defer front.Close()
	back, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(back, front)
		_ = back.Close()
	}()
	for buffer := make([]byte, 64<<10); ; {
		n, err := back.Read(buffer)
		if released := p.holdFor(buffer[:n]); released != nil {
			p.caught <- struct{}{}
			<-released
		}
		for data := buffer[:n]; len(data) > 0; {
			size := len(data)
			if p.bytewise.Load() {
				size = 1
			}
			_, _ = front.Write(data[:size])
			data = data[size:]
		}
		if err != nil {
			return
		}
	}
}

func (p *tap) holdFor(data []byte) chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	if bytes.Contains(data, p.pattern) {
		return p.released
	}
	return nil
}

// hold stops each connection at a reply with the text in it, until release.
func (p *tap) hold(text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pattern, p.released = []byte(text), make(chan struct{})
}

func (p *tap) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.released != nil {
		close(p.released)
		p.released = nil
	}
}

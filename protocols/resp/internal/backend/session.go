package backend

import (
	"context"
	"io"
	"math"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// session plays one standalone Redis connection on top of several servers. It
// holds links only while it has commands under way or state on a server.
// Everything in it belongs to its goroutine.
type session struct {
	backend           *Backend
	requests, replies *queue
	wake              signal // raised by requests, and by every link that the session holds
	timers            [forBlocked]*time.Timer
	// err ends the session at once; closing, when the commands under way are answered.
	err     error
	closing bool

	parser               wire.Parser
	chunk, input, output []byte
	// corked holds output back while there is room for it.
	corked bool
	// rest is the input after the request in hand.
	rest []byte
	// hurried shortens the waits for a server, while another could answer instead.
	hurried bool
	// marked says that the request in hand is part of a cache fill.
	marked bool

	// layout stays the same through a batch, so that commands on one key take one road.
	layout *layout
	batch  batch
	links  []*link
	permit permit

	clientState
}

// clientState is what RESET forgets.
type clientState struct {
	who identity
	// admitted is set once Redis has let this session in, with a password or without.
	admitted bool
	name     string

	watch watch
	multi *transaction
	// lastWrite and writers serve reading one's own writes, and WAIT.
	lastWrite time.Time
	writers   map[*node]*link

	// anchor is the link that stands for the connection in CLIENT ID and the like.
	anchor   *link
	settings []setting
	// optIn is the CLIENT CACHING argument that tracking allows; caching, that request if it is pending.
	optIn, caching string

	subscriptions subscriptions
	monitoring    bool
	// span ends when the primaries change, if the session listens to them all.
	span context.Context
}

// request is one command. Its slices last until the session takes more input,
// but args is reused for the next request.
type request struct {
	args  [][]byte
	frame []byte
	// command is nil, and name empty, if the command is unknown or has the wrong arity.
	command *command.Command
	name    string
}

func (b *Backend) startSession() (*Conn, error) {
	s := &session{backend: b, wake: newSignal(), parser: wire.Parser{MaxBulk: math.MaxInt}}
	p := &pipe{name: pipeAddress{&b.config}, readable: newSignal()}
	p.requests, p.replies = newQueue(s.wake), newQueue(p.readable)
	s.requests, s.replies = p.requests, p.replies
	if !b.spawn(s.serve) {
		return nil, errClosed
	}
	return &Conn{Conn: p}, nil
}

func (s *session) serve() {
	hangUp := func() {
		s.requests.end(io.ErrClosedPipe)
		s.replies.end(io.EOF)
	}
	defer hangUp()
	defer context.AfterFunc(s.backend.ctx, hangUp)()
	for s.err == nil && !s.closing {
		if arrived := s.receive(); arrived {
			s.work()
		}
		s.relayMessages(nil)
		s.flush()
		if waiting, err := s.requests.state(); !waiting && err == nil && !s.closing {
			s.pause(nil)
		}
	}
	s.reset()
}

// receive reports whether it added to the input.
func (s *session) receive() bool {
	var err error
	if s.chunk, err = s.requests.take(s.chunk); err != nil {
		s.end(err)
	}
	s.input = append(s.input, s.chunk...)
	return len(s.chunk) > 0
}

// work answers every complete request in the input.
func (s *session) work() {
	s.layout, s.rest = s.backend.layout.Load(), s.input
	for s.err == nil && !s.closing {
		n, err := s.parser.Next(s.rest)
		if err != nil {
			s.runBatch()
			s.fail("ERR " + err.Error())
			s.closing = true
		}
		if n == 0 {
			break
		}
		if s.rest = s.rest[n:]; len(s.parser.Args) == 0 {
			s.marked = true
			continue
		}
		s.dispatch(s.describe(s.parser.Args, s.parser.Frame))
		s.marked = false
	}
	s.runBatch()
	s.release()
	s.parser.Release()
	if len(s.rest) < len(s.input) {
		s.input = append(emptied(s.input), s.rest...)
	}
	s.rest = nil
}

func (s *session) describe(args [][]byte, frame []byte) request {
	r := request{args: args, frame: frame}
	if c := s.backend.table.Load().Lookup(args); c != nil && c.Accepts(len(args)) {
		r.command, r.name = c, c.Name
	}
	return r
}

// dispatch adds a request to the batch or, if it concerns the connection's state, runs it alone.
func (s *session) dispatch(r request) {
	if r.name == "multi" && s.batchTransaction(r) {
		return
	}
	if s.multi != nil && s.isQueued(r) {
		s.queue(r)
		return
	}
	handle := s.handlerFor(r)
	if handle == nil {
		s.enqueue(r)
		s.caching = ""
		return
	}
	s.runBatch()
	if s.err == nil && !s.closing {
		handle(s, r)
	}
	if s.multi == nil && r.name != "client|caching" {
		s.caching = ""
	}
}

type handler func(*session, request)

func (s *session) handlerFor(r request) handler {
	switch {
	case r.name == "quit":
		return (*session).quit
	case r.name == "reset":
		return (*session).resetCommand
	case s.multi != nil:
		return (*session).inTransaction
	case s.subscriptions.any() && !s.who.resp3 && !isSubscription(r.name):
		return (*session).whileSubscribed
	case r.name == "auth" || r.name == "hello":
		return (*session).changeIdentity
	case !s.admitted:
		return (*session).admit
	case s.backend.isCluster() && handshakeHandler(r.name) != nil:
		return handshakeHandler(r.name)
	}
	return s.statefulHandler(r.name)
}

// statefulHandler returns nil for a command that any link of the right identity can run.
func (s *session) statefulHandler(name string) handler {
	switch name {
	case "select", "auth", "hello":
		return (*session).changeIdentity
	case "client|setname":
		return (*session).setName
	case "client|getname":
		return (*session).getName
	case "watch":
		return (*session).watchKeys
	case "unwatch":
		return (*session).unwatch
	case "multi":
		return (*session).beginTransaction
	case "wait", "waitaof":
		return (*session).waitForReplicas
	}
	handle := privateHandler(name)
	if handle != nil && !s.backend.isCluster() {
		return (*session).splice
	}
	return handle
}

// privateHandler has a cluster's way with the commands that need connections of the client's own.
func privateHandler(name string) handler {
	switch name {
	case "subscribe", "psubscribe", "unsubscribe", "punsubscribe":
		return (*session).subscribe
	case "ssubscribe":
		return (*session).subscribeShards
	case "sunsubscribe":
		return (*session).unsubscribeShards
	case "monitor":
		return (*session).monitor
	case "client|id", "client|info", "client|trackinginfo", "client|getredir":
		return (*session).askAnchor
	case "client|tracking", "client|no-evict", "client|no-touch":
		return (*session).changeSetting
	case "client|caching":
		return (*session).setCaching
	case "sync", "psync", "replconf", "script|debug", "shutdown":
		return (*session).refuseOnCluster
	}
	return nil
}

func (s *session) quit(request) {
	s.emit(wire.AppendOK(nil))
	s.closing = true
}

func (s *session) resetCommand(request) {
	s.reset()
	s.emit(wire.AppendStatus(nil, "RESET"))
}

func (s *session) reset() {
	if s.watch.link != nil {
		s.watch.link.dirty = true
	}
	if s.multi != nil {
		s.multi.link.dirty = true
	}
	for _, l := range s.links {
		l.kept = false
	}
	s.watch, s.multi = watch{}, nil
	s.release()
	s.clientState = clientState{}
}

func (s *session) end(reason error) {
	if s.err == nil {
		s.err = reason
	}
}

// pause waits for anything to happen, and reports false if that was the limit.
func (s *session) pause(limit <-chan time.Time) bool {
	if s.err != nil {
		return true
	}
	var span <-chan struct{}
	if s.span != nil {
		span = s.span.Done()
	}
	select {
	case <-s.wake:
	case <-limit:
		return false
	case <-span:
		s.span, s.closing = nil, true
	}
	return true
}

func (s *session) fail(text string) { s.emit(wire.Error(text)) }

// emit sends all or part of a value to the client.
func (s *session) emit(data []byte) {
	switch {
	case s.err != nil:
	case len(s.output)+len(data) > queueSize:
		s.corked = false
		s.flush()
		s.write(data)
	default:
		s.output = append(s.output, data...)
	}
}

func (s *session) flush() {
	if len(s.output) > 0 && !s.corked {
		s.write(s.output)
		s.output = s.output[:0]
	}
}

func (s *session) write(data []byte) {
	if !s.replies.hasRoom(len(data)) {
		s.permit.end()
	}
	_, _ = s.replies.Write(data) // a client that has left is noticed when its requests run out
}

package backend

// splice joins the client to the primary for good, starting with r. With only one
// primary, that is all it takes to give a client a connection of its own.
func (s *session) splice(r request) {
	join := func(l *link) {
		if s.multi == nil {
			s.applyName(l)
		}
		s.keep(l)
		s.permit.end()
		s.span = s.layout.epoch
		l.out = append(append(l.out, r.frame...), s.rest...)
		for s.rest = nil; s.err == nil && !s.closing; {
			s.transmit(l)
			ready, err := l.poll()
			if err != nil {
				_ = s.lose(l, err)
			}
			s.emit(l.unread)
			s.flush()
			l.unread = nil
			if s.chunk, err = s.requests.take(s.chunk); err != nil {
				s.end(err)
			}
			if l.out = append(l.out, s.chunk...); !ready && len(l.out) == 0 && !s.closing {
				s.pause(nil)
			}
			s.closing = s.closing || s.layout.epoch.Err() != nil
		}
	}
	switch {
	case s.multi != nil:
		join(s.multi.link)
	case s.watch.link != nil:
		join(s.watch.link)
	default:
		s.onHome(join)
	}
}

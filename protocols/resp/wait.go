package resp

// markerChannel is published to in order to put a connection's replication offset
// behind all earlier writes. PUBLISH is replicated, and changes no data.
const markerChannel = "__hearth__:wait"

// writer is where a client's last write went. WAIT covers only the writes of the
// connection that sends it.
type writer struct {
	// link is nil if there has been no write, or it has been accounted for.
	link *link
	// moved is set if the client has left that link in good order, when the
	// backend had that many retirements.
	moved       bool
	retirements uint64
}

func (c *call) isWait() bool {
	return c.command != nil && (c.command.Name == "wait" || c.command.Name == "waitaof")
}

// coverWrites reports whether a WAIT on the link can cover the client's last write.
func (s *session) coverWrites(c *call, l *link) bool {
	last := s.writer
	if last.link == nil || last.link == l {
		return true
	}
	c.marker = last.moved && last.link.upstream == l.upstream && last.retirements == l.upstream.backend.Retirements() && s.transaction == nil && s.changing == 0
	if s.writer = (writer{}); c.marker {
		s.writer.link = l
	}
	return c.marker
}

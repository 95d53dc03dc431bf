package http

import (
	"crypto/rand"
	"errors"
	"io"
	"net/http"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/sliced"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

// spill is a body of unknown length that has outgrown one entry. It goes to the disk in slices as
// it is read, and its head is stored at the end.
type spill struct {
	io.ReadCloser
	request   *request
	fill      *engine.Fill
	candidate *candidate
	object    *sliced.Object
	// writer is nil once the fill has ended.
	writer *sliced.Writer
}

// spillAt returns the size beyond which a response spills, or 0 if it never does.
func (q *request) spillAt(c *candidate, length int64) int64 {
	if length >= 0 || c.status != http.StatusOK || q.largestOnDisk() == 0 {
		return 0
	}
	return q.largestWhole()
}

// newSpill returns nil if the response has not earned a place on the disk.
func (q *request) newSpill(fill *engine.Fill, c *candidate, body io.ReadCloser) *spill {
	object := &sliced.Object{Head: fill.Preview(q.lookup, &c.draft)}
	if !object.Head.Tiered() {
		return nil
	}
	_, _ = rand.Read(object.Version[:]) // it cannot fail
	return &spill{body, q, fill, c, object, q.server.slices.NewWriter(object)}
}

func (s *spill) Read(p []byte) (int, error) {
	n, err := s.ReadCloser.Read(p)
	s.add(p[:n], err)
	return n, err
}

// add takes the result of a read.
func (s *spill) add(data []byte, err error) {
	if s.writer == nil {
		return
	}
	q, c := s.request, s.candidate
	switch s.writer.Add(data); {
	case s.object.Length > q.largestOnDisk():
		s.fill.Uncacheable(q.lookup, reasonTooLarge)
	case err == nil:
		return
	case errors.Is(err, io.EOF):
		s.writer.Flush()
		slices := stored.Slices{Length: s.object.Length, Version: s.object.Version, Ranged: field.Has(c.header.Get("Accept-Ranges"), "bytes")}
		slices.Identity, slices.Verifiable = identify(c.header)
		c.setSlices(slices)
		s.fill.Complete(q.lookup, &c.draft)
	default:
		s.fill.Fail(q.lookup, err)
	}
	s.writer = nil
}

package http

import (
	"context"
	"errors"
	"io"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/sliced"
)

// ranges returns those that the client asks for, or nil if there are none that the cache can cut.
func (q *request) ranges() []field.ByteRange {
	if value, present := q.field("Range"); present && q.method == http.MethodGet {
		return field.ParseRange(value)
	}
	return nil
}

// hasForeignRange reports whether only the origin can make sense of the Range.
func (q *request) hasForeignRange() bool { return q.has("Range") && q.ranges() == nil }

// matchesIfRange reports whether the client wants its ranges of this response, not the whole.
func (q *request) matchesIfRange(header http.Header) bool {
	validator, conditional := q.field("If-Range")
	switch {
	case !conditional:
		return true
	case strings.HasPrefix(validator, `"`):
		return validator == header.Get("Etag")
	}
	return hasStrongDate(header) && validator == header.Get("Last-Modified")
}

// hasStrongDate reports whether the response is at least a second younger than its Last-Modified (RFC 9110, 8.8.2.2).
func hasStrongDate(header http.Header) bool {
	modified, known := field.Date(header, "Last-Modified")
	date, _ := field.Date(header, "Date")
	return known && date.After(modified)
}

// bodyLength returns -1 if it is not known.
func (r *reply) bodyLength() int64 {
	if r.stream == nil {
		return int64(len(r.body))
	}
	if length, err := strconv.ParseInt(r.header.Get("Content-Length"), 10, 64); err == nil {
		return length
	}
	return -1
}

// spans returns what the client gets of a reply: nothing for a 416, and unless partial, the whole.
func (q *request) spans(r *reply) (spans []field.Span, partial bool) {
	length, ranges := r.bodyLength(), q.ranges()
	whole := []field.Span{{End: length}}
	if ranges == nil || length <= 0 || r.status != http.StatusOK || !q.matchesIfRange(r.header) {
		return whole, false
	}
	var total int64
	spans = field.Resolve(ranges, length)
	_, seekable := r.stream.(*sliced.Reader)
	for i, span := range spans {
		// Ranges that overlap could multiply a body, and a stream cannot go back.
		if total += span.End - span.Start; total > length || r.stream != nil && !seekable && i > 0 && span.Start < spans[i-1].End {
			return whole, false
		}
	}
	return spans, true
}

// serveBody sends a reply, or the ranges of it that the client asks for.
func (x *exchange) serveBody(r *reply) {
	spans, partial := x.spans(r)
	if !x.hasSpans(r, spans) {
		return
	}
	if !partial {
		x.write(r)
		return
	}
	defer r.close()
	length, cut := r.bodyLength(), newCutter(r)
	if len(spans) == 0 {
		refused := refusal(http.StatusRequestedRangeNotSatisfiable, "the range starts after the end")
		refused.header.Set("Content-Range", "bytes */"+strconv.FormatInt(length, 10))
		x.write(refused)
		return
	}
	out := &reply{status: http.StatusPartialContent, header: r.header}
	switch span := spans[0]; {
	case len(spans) > 1:
		parts := newMultipart(spans, length, r.header.Get("Content-Type"), cut)
		out.stream, length = parts, parts.length
		out.header.Set("Content-Type", parts.contentType)
	case r.stream == nil:
		out.header.Set("Content-Range", span.ContentRange(length))
		out.body, length = r.body[span.Start:span.End], span.End-span.Start
	default:
		out.header.Set("Content-Range", span.ContentRange(length))
		cut.Cut(span.Start, span.End)
		out.stream, length = cut, span.End-span.Start
	}
	out.header.Set("Content-Length", strconv.FormatInt(length, 10))
	out.header.Set("Accept-Ranges", "bytes")
	out.header.Del("Trailer")
	x.write(out)
}

// cutter is a body that gives one span after another.
type cutter interface {
	source
	Cut(start, end int64)
}

func newCutter(r *reply) cutter {
	switch body := r.stream.(type) {
	case nil:
		return &wholeBody{data: r.body}
	case *sliced.Reader:
		return body
	case *loosePart:
		return &streamCutter{source: body, position: body.span.Start}
	}
	return &streamCutter{source: r.stream}
}

type wholeBody struct{ data, span []byte }

func (b *wholeBody) Cut(start, end int64)                         { b.span = b.data[start:end] }
func (*wholeBody) Ready() bool                                    { return true }
func (b *wholeBody) Next(context.Context, []byte) ([]byte, error) { return b.span, io.EOF }
func (*wholeBody) Close()                                         {}

// streamCutter skips to each span of a body that can be read only once. Its owner closes that body.
type streamCutter struct {
	source
	// held has been read but not given, and starts at position.
	held                 []byte
	err                  error
	position, start, end int64
}

func (c *streamCutter) Cut(start, end int64) { c.start, c.end = start, end }

func (*streamCutter) Close() {}

func (c *streamCutter) Ready() bool { return len(c.held) > 0 || c.source.Ready() }

func (c *streamCutter) Next(ctx context.Context, scratch []byte) ([]byte, error) {
	switch {
	case len(c.held) > 0:
	case errors.Is(c.err, io.EOF):
		return nil, io.ErrUnexpectedEOF
	case c.err != nil:
		return nil, c.err
	default:
		c.held, c.err = c.source.Next(ctx, scratch)
	}
	to := min(c.end-c.position, int64(len(c.held)))
	data := c.held[min(max(c.start-c.position, 0), to):to]
	if c.held, c.position = c.held[to:], c.position+to; c.position == c.end {
		return data, io.EOF
	}
	return data, nil
}

// multipartBody is several spans as multipart/byteranges.
type multipartBody struct {
	cutter
	contentType string
	length      int64
	spans       []field.Span
	// heads has what goes before each span, and after the last.
	heads  []string
	inSpan bool
}

func newMultipart(spans []field.Span, length int64, contentType string, body cutter) *multipartBody {
	var text strings.Builder
	w := multipart.NewWriter(&text)
	m := &multipartBody{cutter: body, contentType: "multipart/byteranges; boundary=" + w.Boundary(), spans: spans}
	for _, span := range spans {
		header := textproto.MIMEHeader{"Content-Range": {span.ContentRange(length)}}
		if contentType != "" {
			header.Set("Content-Type", contentType)
		}
		_, _ = w.CreatePart(header) // a Builder cannot fail
		m.heads, m.length = append(m.heads, text.String()), m.length+int64(text.Len())+span.End-span.Start
		text.Reset()
	}
	_ = w.Close()
	m.heads, m.length = append(m.heads, text.String()), m.length+int64(text.Len())
	return m
}

func (m *multipartBody) Ready() bool { return !m.inSpan || m.cutter.Ready() }

func (m *multipartBody) Next(ctx context.Context, scratch []byte) ([]byte, error) {
	if m.inSpan {
		data, err := m.cutter.Next(ctx, scratch)
		if errors.Is(err, io.EOF) {
			m.inSpan, err = false, nil
		}
		return data, err
	}
	head := []byte(m.heads[0])
	if len(m.spans) == 0 {
		return head, io.EOF
	}
	m.Cut(m.spans[0].Start, m.spans[0].End)
	m.heads, m.spans, m.inSpan = m.heads[1:], m.spans[1:], true
	return head, nil
}

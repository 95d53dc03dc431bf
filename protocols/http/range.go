package http

import (
	"bytes"
	"net/http"
	"strings"
	"time"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// mostRanges is the most parts that a request is given; for more, it gets the whole.
const mostRanges = 32

func (q *request) wantsRange(header http.Header) bool {
	ranges, _ := q.field("Range")
	if unit, _, _ := strings.Cut(ranges, "="); q.method != http.MethodGet || !strings.EqualFold(unit, "bytes") || strings.Count(ranges, ",") >= mostRanges {
		return false
	}
	validator, conditional := q.field("If-Range")
	switch {
	case !conditional:
		return true
	case strings.HasPrefix(validator, `"`):
		return validator == header.Get("Etag")
	}
	// A date is a strong validator only if the response is at least a second younger.
	modified, known := field.Date(header, "Last-Modified")
	date, _ := field.Date(header, "Date")
	return known && validator == header.Get("Last-Modified") && date.After(modified)
}

// serveRange cuts the parts that the client asks for from a whole body.
func (x *exchange) serveRange(r *reply) {
	x.copyHeader(r.header)
	x.w.Header().Del("Content-Length")
	ranged := &http.Request{Method: http.MethodGet, Header: http.Header{"Range": {strings.ToLower(x.header.Get("Range"))}}}
	http.ServeContent(clientWriter{x}, ranged, "", time.Time{}, bytes.NewReader(r.body))
}

package http

import (
	"net/http"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/http/internal/coding"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// acceptedCodings returns what stands for a client's Accept-Encoding under compress. A range is
// always of the bytes as the origin has them, so that parts from the cache and from the origin fit together.
func (q *request) acceptedCodings(accepted string) string {
	if control, _ := q.field("Cache-Control"); q.has("Range") || field.Has(control, "no-transform") {
		accepted = ""
	}
	return coding.Reduce(accepted)
}

// compress changes an origin's response to the coding that the client prefers, if the rule says
// so. relayed is set if no other client will get the result.
func (q *request) compress(response *http.Response, relayed bool) {
	header, status := response.Header, response.StatusCode
	if !q.route.compress || !http1.AllowsBody(status) || status == http.StatusPartialContent || response.ContentLength > q.route.maxObject {
		return
	}
	if !varyByCoding(header, response.ContentLength) || header["Content-Encoding"] != nil || q.method == http.MethodHead {
		return
	}
	accepted, _ := q.forwardedField("Accept-Encoding")
	preferred, _, _ := strings.Cut(accepted, ",")
	if preferred == "identity" {
		return
	}
	if body := q.server.compressor.Compress(response.Body.(upstream.Body), preferred, response.ContentLength, relayed); body != nil {
		response.Body, response.ContentLength, header["Content-Encoding"] = body, -1, []string{preferred}
		delete(header, "Content-Length")
		field.WeakenETag(header)
		q.server.counters.compressed.Count(q.lookup)
	}
}

// varyByCoding makes sure that a response which has a coding, or could be given one, says that it varies. It reports whether it does.
func varyByCoding(header http.Header, length int64) bool {
	if header["Content-Encoding"] == nil && !coding.Worthwhile(header, length) {
		return false
	}
	if !field.Has(field.Joined(header, "Vary"), "Accept-Encoding") {
		header["Vary"] = append(slices.Clip(header["Vary"]), "Accept-Encoding")
	}
	return true
}

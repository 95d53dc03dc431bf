package field

import (
	"iter"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// SafeMethod reports whether a method only reads (RFC 9110, 9.2.1).
func SafeMethod(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// First returns the first line of a field, given by its canonical name.
func First(header http.Header, name string) string {
	if lines := header[name]; len(lines) > 0 {
		return lines[0]
	}
	return ""
}

// MediaType returns Content-Type without its parameters.
func MediaType(header http.Header) string {
	mediaType, _, _ := strings.Cut(First(header, "Content-Type"), ";")
	return Trim(mediaType)
}

// IsEventStream reports whether a response is one that may never end.
func IsEventStream(header http.Header) bool {
	mediaType := MediaType(header)
	return strings.EqualFold(mediaType, "text/event-stream") || strings.EqualFold(mediaType, "multipart/x-mixed-replace")
}

// WeakenETag follows a change to a body's bytes, which a strong ETag and the digests vouched for.
func WeakenETag(header http.Header) {
	if etag := First(header, "Etag"); etag != "" && !strings.HasPrefix(etag, "W/") {
		header["Etag"] = []string{"W/" + etag}
	}
	for _, name := range [...]string{"Content-Md5", "Content-Digest", "Repr-Digest", "Digest", "Accept-Ranges"} {
		delete(header, name)
	}
}

// RetryAfter returns how long a response asks the client to stay away, or 0. Date must be valid.
func RetryAfter(header http.Header) time.Duration {
	if until, isDate := Date(header, "Retry-After"); isDate {
		date, _ := Date(header, "Date")
		return max(until.Sub(date), 0)
	}
	pause, _ := Delta(First(header, "Retry-After"))
	return pause
}

// Cookies visits the names and values in a Cookie field.
func Cookies(list string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for pair := range strings.SplitSeq(list, ";") {
			if name, value, _ := strings.Cut(pair, "="); Trim(name) != "" && !yield(Trim(name), Trim(value)) {
				return
			}
		}
	}
}

// Patterns are names, of which one with a final * matches any ending.
type Patterns []string

// Match reports whether any pattern fits the name.
func (p Patterns) Match(name string) bool {
	for _, pattern := range p {
		if prefix, open := strings.CutSuffix(pattern, "*"); name == pattern || open && strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return false
}

// AppendQuery appends a ? and the parameters of a query that no pattern names, if there are any.
func (p Patterns) AppendQuery(dst []byte, query string) []byte {
	separator := byte('?')
	for parameter := range strings.SplitSeq(query, "&") {
		if name, _, _ := strings.Cut(parameter, "="); !p.Match(Unescape(name)) {
			dst, separator = append(append(dst, separator), parameter...), '&'
		}
	}
	return dst
}

// Unescape decodes a query's name or value. One with a bad escape stays as it is.
func Unescape(text string) string {
	if decoded, err := url.QueryUnescape(text); err == nil {
		return decoded
	}
	return text
}

// AsCGISees returns a canonical name as CGI and its heirs do, which cannot tell an underscore from a dash.
func AsCGISees(name string) string {
	if strings.Contains(name, "_") {
		return http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
	}
	return name
}

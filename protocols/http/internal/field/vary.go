package field

import (
	"crypto/sha256"
	"encoding/binary"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Vary returns the canonical names in a response's Vary, sorted and joined by commas. It reports
// false if no request can match: for * or something that is no name.
func Vary(header http.Header) (string, bool) {
	var names []string
	for name := range Members(Joined(header, "Vary")) {
		if name == "*" || !httpguts.ValidHeaderFieldName(name) {
			return "", false
		}
		names = append(names, http.CanonicalHeaderKey(name))
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ","), true
}

// Impersonal reports whether a request field is known to hold no credentials, so that its
// value may be saved and sent again without the client.
func Impersonal(name string) bool {
	switch name {
	case "Accept", "Accept-Charset", "Accept-Encoding", "Accept-Language", "Origin", "User-Agent", "Save-Data",
		"X-Forwarded-Proto", "X-Requested-With":
		return true
	}
	return strings.HasPrefix(name, "Sec-Ch-") || strings.HasPrefix(name, "Sec-Fetch-")
}

// AppendVariant appends a request field in a form that is the same for values that mean the
// same. One that may be personal is appended as a digest, since variants are saved and shared.
func AppendVariant(dst []byte, name, value string, present bool) []byte {
	if !present {
		return append(dst, 0)
	}
	dst = append(dst, 1, 0, 0, 0, 0)
	start := len(dst)
	switch name {
	case "Accept-Charset", "Accept-Encoding", "Accept-Language":
		dst = appendPreferences(dst, value)
	case "Cookie", "User-Agent", "Referer", "Authorization": // not lists
		dst = append(dst, value...)
	default:
		for more := true; more; more = value != "" {
			var member string
			member, value = cutMember(value)
			dst = append(append(dst, member...), ',')
		}
	}
	if !Impersonal(name) {
		digest := sha256.Sum256(dst[start:])
		dst = append(dst[:start], digest[:]...)
	}
	binary.BigEndian.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return dst
}

// appendPreferences drops letter case and spaces. The order stays, because origins break ties by it.
func appendPreferences(dst []byte, list string) []byte {
	for member := range Members(list) {
		for part := range strings.SplitSeq(member, ";") {
			dst = append(appendLower(dst, Trim(part)), ';')
		}
		dst[len(dst)-1] = ','
	}
	return dst
}

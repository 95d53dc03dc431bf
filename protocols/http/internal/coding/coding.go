// Package coding compresses and decompresses the bodies of responses.
package coding

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// The content codings.
const (
	Gzip = "gzip"
	Zstd = "zstd"
)

// smallest is the shortest body that gains more from compression than the fields for it cost.
const smallest = 256

// Reduce returns the shortest Accept-Encoding that allows what a client's does of Zstd and Gzip,
// with the one to use first. There are four results, and so at most four variants of a response.
func Reduce(accepted string) string {
	switch takesGzip, takesZstd := accepts(accepted, Gzip), accepts(accepted, Zstd); {
	case takesGzip && takesZstd:
		return Zstd + ", " + Gzip
	case takesGzip:
		return Gzip
	case takesZstd:
		return Zstd
	}
	return "identity"
}

// accepts takes * to allow only gzip, since clients that send it may be older than zstd.
func accepts(list, coding string) (accepted bool) {
	for member := range field.Members(list) {
		name, parameter, _ := strings.Cut(member, ";")
		_, weight, weighed := strings.Cut(parameter, "=")
		wanted := !weighed || strings.Trim(field.Trim(weight), "0.") != ""
		switch name = field.Trim(name); {
		case strings.EqualFold(name, coding), coding == Gzip && strings.EqualFold(name, "x-gzip"):
			return wanted
		case name == "*" && coding == Gzip:
			accepted = wanted
		}
	}
	return accepted
}

// Worthwhile reports whether a response that has no coding yet may be compressed, and would
// shrink. length is -1 if it is unknown.
func Worthwhile(header http.Header, length int64) bool {
	mediaType := strings.ToLower(field.MediaType(header))
	if length >= 0 && length < smallest || field.IsEventStream(header) || field.Has(field.Joined(header, "Cache-Control"), "no-transform") {
		return false
	}
	switch mediaType {
	case "application/javascript", "application/x-javascript", "application/json", "application/x-ndjson", "application/xml", "application/wasm",
		"application/vnd.ms-fontobject", "font/ttf", "font/otf", "image/bmp", "image/x-icon", "image/vnd.microsoft.icon":
		return true
	}
	return strings.HasPrefix(mediaType, "text/") || strings.HasSuffix(mediaType, "+json") || strings.HasSuffix(mediaType, "+xml")
}

// Decode undoes a Content-Encoding, and fails if the result has more than limit bytes.
func Decode(body []byte, coding string, limit int) ([]byte, error) {
	var decoder io.Reader
	switch strings.ToLower(coding) {
	case "", "identity":
		return body, nil
	case Gzip, "x-gzip":
		reader, err := gzip.NewReader(bytes.NewReader(body))
		if err != nil {
			return nil, fmt.Errorf("the body is not valid gzip: %w", err)
		}
		decoder = reader
	case Zstd:
		// RFC 9659 bounds the window.
		reader, err := zstd.NewReader(bytes.NewReader(body), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
		if err != nil {
			return nil, err
		}
		defer reader.Close()
		decoder = reader
	default:
		return nil, fmt.Errorf("the body has Content-Encoding %q, which cannot be decoded; remove the request's Accept-Encoding", coding)
	}
	decoded, err := io.ReadAll(io.LimitReader(decoder, int64(limit)+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("the body is not valid %s: %w", coding, err)
	case len(decoded) > limit:
		return nil, fmt.Errorf("the decoded body is larger than %d bytes", limit)
	}
	return decoded, nil
}

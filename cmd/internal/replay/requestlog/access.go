package requestlog

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
)

// parseAccess reads the common log format, `client ident user [time] "request" status bytes`, and ignores what the
// combined format and others add after it. A virtual host may come first.
func parseAccess(line string) (Request, error) {
	head, rest, dated := strings.Cut(line, " [")
	stamp, rest, quoted := strings.Cut(rest, `] "`)
	if !dated || !quoted {
		return Request{}, errForeign
	}
	var request Request
	var err error
	if request.Time, err = parseDate(stamp, "2/Jan/2006:15:04:05 -0700", "2006-01-02T15:04:05Z07:00", "2/Jan/2006:15:04:05"); err != nil {
		return request, err
	}
	requestLine, rest := cutQuoted(rest)
	method, target := cutField(requestLine)
	if version := strings.LastIndex(target, " HTTP/"); version >= 0 {
		target = strings.TrimRight(target[:version], " ")
	}
	if target == "" || strings.Trim(method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "" {
		return request, errors.New("the request is not a method and a target")
	}
	status, rest := cutField(strings.TrimLeft(rest, " \t"))
	if request.Status, err = strconv.Atoi(status); err != nil || len(status) != 3 || !isDigits(status) {
		return request, fmt.Errorf("the status %q is not three digits", excerpt(status))
	}
	size, _ := cutField(rest)
	if request.Size, err = parseSize(size); err != nil {
		return request, err
	}
	request.Size = max(request.Size, 0) // "-" is a response with no body

	host := "localhost"
	client, rest := cutField(head)
	if names := strings.Fields(rest); len(names) == 3 {
		if _, err := netip.ParseAddr(names[0]); err == nil && !strings.HasSuffix(client, ",") {
			host, client = strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(client), ":80"), ":443"), names[0]
		}
	}
	request.Client, _ = netip.ParseAddr(client) // a host name leaves it unset
	if target[0] == '/' {
		target = "http://" + host + target
	}
	request.Verb, request.Key, request.Name, request.Use = method, target, target, httpUse(method, request.Status)
	return request, nil
}

// cutQuoted splits text at the quote that closes it.
func cutQuoted(text string) (inside, rest string) {
	for i := 0; i < len(text); i++ {
		switch {
		case text[i] == '\\':
			i++
		case text[i] == '"' && (i+1 == len(text) || text[i+1] == ' ' || text[i+1] == '\t'):
			return text[:i], text[i+1:]
		}
	}
	return text, ""
}

func httpUse(method string, status int) Use {
	switch method {
	case http.MethodGet:
	case http.MethodHead:
		return LookupOnly
	case http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return Other
	default:
		if status < http.StatusBadRequest {
			return Write
		}
		return Other
	}
	switch status {
	case http.StatusPartialContent:
		return LookupOnly
	// These are cacheable by default (RFC 9110, section 15.1). A 304 stands for the 200 that a cache would have fetched.
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent, http.StatusMultipleChoices,
		http.StatusMovedPermanently, http.StatusNotModified, http.StatusPermanentRedirect, http.StatusNotFound,
		http.StatusMethodNotAllowed, http.StatusGone, http.StatusRequestURITooLong, http.StatusNotImplemented:
		return Cacheable
	}
	return Unstorable
}

package requestlog

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// httpLine is what the HTTP formats have in common. Scheme and host may be empty, and target may be a whole URL.
type httpLine struct {
	at                                         time.Time
	client, method, scheme, host, target, size string
	status                                     string
}

func (l httpLine) request() (request Request, err error) {
	request = Request{Time: l.at, Client: parseClient(l.client), Verb: l.method}
	if l.target == "" || l.method == "" || strings.Trim(l.method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "" {
		return request, errors.New("the request is not a method and a target")
	}
	if request.Status, err = strconv.Atoi(l.status); err != nil || len(l.status) != 3 || !isDigits(l.status) {
		return request, fmt.Errorf("the status %q is not three digits", excerpt(l.status))
	}
	if request.Size, err = parseSize(l.size); err != nil {
		return request, err
	}
	url := l.url()
	request.Key, request.Name, request.Use = url, url, httpUse(l.method, request.Status)
	return request, nil
}

// url spells each host in one way, so that it has one key.
func (l httpLine) url() string {
	scheme, host, path := l.scheme, l.host, l.target
	if path[0] != '/' {
		var absolute bool
		if scheme, host, absolute = strings.Cut(path, "://"); !absolute {
			return path // of CONNECT or OPTIONS *
		}
		if path = "/"; strings.Contains(host, "/") {
			host, path = host[:strings.IndexByte(host, '/')], host[strings.IndexByte(host, '/'):]
		}
	}
	if host == "" || host == "-" {
		host = "localhost"
	}
	host = strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(host), ":80"), ":443")
	return strings.ToLower(cmp.Or(scheme, "http")) + "://" + host + path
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

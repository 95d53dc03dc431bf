package remap

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/idna"
)

// URL is a URL as rules compare it. Escapes are never decoded.
type URL struct {
	// Scheme and Host are in lower case. In a rule's FROM, an empty one matches any.
	Scheme, Host string
	// Port is the scheme's own if none was given, and 0 for any.
	Port int
	// Authority is Host, with Port unless that is the scheme's own.
	Authority string
	// Path starts with a slash. In a request it includes the query.
	Path string
	// Socket is the file of an origin that is a Unix socket. Its Host is localhost.
	Socket string
}

func (u URL) String() string {
	switch {
	case u.Scheme == "":
		return u.Path
	case u.Socket != "" && u.Path == "/":
		return socketPrefix + u.Socket
	case u.Socket != "":
		return socketPrefix + u.Socket + ":" + u.Path
	}
	return u.Scheme + "://" + u.Authority + u.Path
}

func defaultPort(scheme string) int {
	if scheme == "https" || scheme == "wss" {
		return 443
	}
	return 80
}

const longestHost = 255

// RequestURL reads a Host field. It allocates only for a name with capitals or an oddly written port.
func RequestURL(scheme, hostField, target string) (URL, bool) {
	u, ok := withAuthority(scheme, strings.ToLower(hostField))
	u.Path = target
	return u, ok && validHost(u.Host)
}

func withAuthority(scheme, authority string) (URL, bool) {
	u := URL{Scheme: scheme, Host: authority, Port: defaultPort(scheme), Authority: authority}
	colon := strings.LastIndexByte(authority, ':')
	if colon < 0 || strings.ContainsAny(authority[colon:], "])") {
		return u, true
	}
	u.Host = authority[:colon]
	digits := authority[colon+1:]
	port, err := strconv.ParseUint(digits, 10, 16)
	switch {
	case digits == "" || err == nil && int(port) == u.Port:
		u.Authority = u.Host
	case err != nil || port == 0:
		return u, false
	default:
		if u.Port = int(port); digits[0] == '0' {
			u.Authority = u.Host + ":" + strconv.Itoa(u.Port)
		}
	}
	return u, true
}

func validHost(host string) bool {
	if inner, bracketed := strings.CutPrefix(host, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		address, err := netip.ParseAddr(inner)
		return closed && err == nil && address.Is6() && address.Zone() == ""
	}
	for i := range len(host) {
		if c := host[i]; (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '.' && c != '-' && c != '_' {
			return false
		}
	}
	return host != "" && len(host) <= longestHost
}

// ParseURL reads an absolute URL as a user types it. The fragment is dropped, and bytes that
// a client would escape are escaped.
func ParseURL(text string) (URL, error) {
	text, _, _ = strings.Cut(strings.TrimSpace(text), "#")
	u, err := split(text)
	if err != nil {
		return u, err
	}
	return u, u.normaliseHost()
}

func split(text string) (URL, error) {
	scheme, rest, absolute := strings.Cut(text, "://")
	if scheme = strings.ToLower(scheme); !absolute || !slices.Contains([]string{"http", "https", "ws", "wss"}, scheme) {
		return URL{}, errors.New("must start with http:// or https://")
	}
	authority, path, _ := strings.Cut(rest, "/")
	if strings.Contains(authority, "@") {
		return URL{}, errors.New("must not hold a user name or password")
	}
	u, ok := withAuthority(scheme, authority)
	if !ok {
		return u, errors.New("has a port that is not a number from 1 to 65535")
	}
	u.Path = "/" + escape(path)
	return u, nil
}

func (u *URL) normaliseHost() error {
	host := strings.ToLower(u.Host)
	if !validHost(host) {
		var err error
		if host, err = idna.Lookup.ToASCII(host); err != nil || !validHost(host) {
			return errors.New("has no valid host")
		}
	}
	u.Host, u.Authority = host, host+u.Authority[len(u.Host):]
	return nil
}

func escape(path string) string {
	const hex = "0123456789ABCDEF"
	var escaped []byte
	for _, c := range []byte(path) {
		if c <= ' ' || c >= 0x7F {
			escaped = append(escaped, '%', hex[c>>4], hex[c&15])
		} else {
			escaped = append(escaped, c)
		}
	}
	return string(escaped)
}

func checkPrefix(path string) error {
	if strings.ContainsAny(path, "?#") {
		return errors.New("must not have a query or a fragment")
	}
	return nil
}

func parseFrom(text string, regex bool) (URL, error) {
	if text = strings.TrimSpace(text); strings.HasPrefix(text, "/") {
		return URL{Path: escape(text)}, checkPrefix(text)
	}
	u, err := split(text)
	switch {
	case err != nil && u.Scheme == "" && !strings.Contains(text, "://"):
		return u, errors.New("must start with http://, https:// or, for any host, /")
	case err != nil:
		return u, err
	case u.Authority == "":
		u.Port = 0
	case u.Host != "" && !regex:
		if err := u.normaliseHost(); err != nil {
			return u, err
		}
	}
	return u, checkPrefix(u.Path)
}

func parseTo(text string, captures bool) (URL, error) {
	u, err := split(strings.TrimSpace(text))
	if err != nil {
		return u, err
	}
	// A WebSocket starts as an HTTP request.
	u.Scheme = strings.Replace(u.Scheme, "ws", "http", 1)
	if !captures || !strings.Contains(u.Host, "$") {
		err = u.normaliseHost()
	} else if u.Host, u.Authority = strings.ToLower(u.Host), strings.ToLower(u.Authority); !validHost(strings.ReplaceAll(u.Host, "$", "")) {
		err = errors.New("has no valid host")
	}
	if err != nil {
		return u, err
	}
	return u, checkPrefix(u.Path)
}

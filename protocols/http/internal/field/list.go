// Package field reads the HTTP fields that caching depends on.
package field

import (
	"iter"
	"net/http"
	"strings"
	"time"
)

// LongestDelta stands for any greater number of seconds (RFC 9111, 1.2.2).
const LongestDelta = 1 << 31 * time.Second

// Joined returns all the lines of a field, given by its canonical name, as one.
func Joined(header http.Header, name string) string { return Join(name, header[name]) }

// Join returns the lines of a field as one.
func Join(name string, lines []string) string { return strings.Join(lines, Separator(name)) }

// Separator returns what joins the lines of a field, given by its canonical name.
func Separator(name string) string {
	if name == "Cookie" {
		return "; "
	}
	return ", "
}

// Trim removes optional white space.
func Trim(text string) string {
	for text != "" && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	for text != "" && (text[len(text)-1] == ' ' || text[len(text)-1] == '\t') {
		text = text[:len(text)-1]
	}
	return text
}

// Members visits the members of a comma-separated list that are not empty. A comma in a
// quoted string separates nothing.
func Members(list string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for list != "" {
			var member string
			if member, list = cutMember(list); member != "" && !yield(member) {
				return
			}
		}
	}
}

func cutMember(list string) (member, rest string) {
	// Without a bound, a list of quotes that never close would take quadratic time.
	const longestQuote = 512
	quoted, opened := false, 0
	for i := 0; i < len(list) && (!quoted || i-opened < longestQuote); i++ {
		switch c := list[i]; {
		case c == '"':
			quoted, opened = !quoted, i
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return Trim(list[:i]), list[i+1:]
		}
	}
	// A quote that never closes must not hide a later directive, such as private.
	if quoted {
		member, rest, _ = strings.Cut(list, ",")
		return Trim(member), rest
	}
	return Trim(list), ""
}

// Has reports whether a list has a member, in any letter case.
func Has(list, wanted string) bool {
	for member := range Members(list) {
		if strings.EqualFold(member, wanted) {
			return true
		}
	}
	return false
}

// Delta reads a number of seconds.
func Delta(digits string) (time.Duration, bool) {
	var delta time.Duration
	for _, c := range []byte(digits) {
		if c < '0' || c > '9' {
			return 0, false
		}
		delta = min(min(delta, LongestDelta/10+time.Second)*10+time.Duration(c-'0')*time.Second, LongestDelta)
	}
	return delta, digits != ""
}

// Date reads the first line of a field in any of the three formats of HTTP.
func Date(header http.Header, name string) (time.Time, bool) { return ParseDate(First(header, name)) }

// ParseDate is Date for a field's value.
func ParseDate(text string) (time.Time, bool) {
	if text == "" {
		return time.Time{}, false
	}
	date, err := http.ParseTime(text)
	return date, err == nil
}

// DropHopByHop removes the fields that concern one connection only.
func DropHopByHop(header http.Header) {
	for name := range Members(Joined(header, "Connection")) {
		if !strings.EqualFold(name, "keep-alive") {
			header.Del(name)
		}
	}
	for name := range header {
		if isHopByHop(name) {
			delete(header, name)
		}
	}
}

func isHopByHop(name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization":
		return true
	}
	return false
}

// ETagMatches makes the weak comparison of If-None-Match.
func ETagMatches(list, etag string) bool {
	if list == "*" {
		return true
	}
	etag = strings.TrimPrefix(etag, "W/")
	for list != "" && etag != "" {
		// Unlike a quoted string, an entity tag has no escapes.
		list = strings.TrimPrefix(strings.TrimLeft(list, " \t,"), "W/")
		end := strings.IndexByte(list, ',')
		if strings.HasPrefix(list, `"`) {
			end = strings.IndexByte(list[1:], '"') + 2
		}
		if end <= 0 {
			end = len(list)
		}
		if Trim(list[:end]) == etag {
			return true
		}
		list = list[end:]
	}
	return false
}

package requestlog

import (
	"net/netip"
	"strings"
)

// parseAccess reads the common log format, `client ident user [time] "request" status bytes`. A virtual host may come
// first, or among the fields that other formats add.
func parseAccess(line string) (Request, error) {
	head, rest, dated := strings.Cut(line, " [")
	stamp, rest, quoted := strings.Cut(rest, `] "`)
	if !dated || !quoted {
		return Request{}, errForeign
	}
	var l httpLine
	var err error
	if l.at, err = parseDate(stamp, "2/Jan/2006:15:04:05 -0700", "2006-01-02T15:04:05Z07:00", "2/Jan/2006:15:04:05"); err != nil {
		return Request{}, err
	}
	requestLine, rest := cutQuoted(rest)
	l.method, l.target = cutField(requestLine)
	if version := strings.LastIndex(l.target, " HTTP/"); version >= 0 {
		l.target = strings.TrimRight(l.target[:version], " ")
	}
	l.status, rest = cutField(strings.TrimLeft(rest, " \t"))
	l.size, rest = cutField(rest)

	names := withoutCollector(strings.Fields(head))
	if len(names) > 0 {
		l.client = strings.TrimSuffix(names[0], ",") // the first of a list from X-Forwarded-For
	}
	if len(names) == 4 && l.client == names[0] && names[1] != "-" {
		l.host, l.client = names[0], names[1]
	} else {
		l.host = addedHost(rest)
	}
	request, err := l.request()
	request.Size = max(request.Size, 0) // "-" is a response with no body
	return request, err
}

// withoutCollector drops what a system log or a container's runtime has put before the three names of the common
// format. It would be taken for the client, and all clients for one.
func withoutCollector(names []string) []string {
	for i := len(names) - 4; i >= 0; i-- {
		name := names[i]
		isTag := strings.HasSuffix(name, ":") && !strings.HasSuffix(name, "::")
		isTime := len(name) > len("2006-01-02T") && name[4] == '-' && name[10] == 'T' && isDigits(name[:4])
		if isTag || isTime || name == "|" || strings.HasPrefix(name, "[pod/") || name == "F" && i > 0 && names[i-1] == "stdout" {
			return names[i+1:]
		}
	}
	return names
}

// addedHost finds the host among the fields after the size, or returns "". Hearth puts it after the referrer and the
// user agent. In other logs it is a field `host=NAME`, or the first field after those two that looks like a domain.
func addedHost(rest string) string {
	fields := splitFields(rest)
	if len(fields) == 5 && (strings.HasPrefix(fields[3], "hearth") || fields[3] == "" || fields[3] == "-") && !strings.Contains(fields[2], " ") {
		if _, err := netip.ParseAddr(fields[2]); err != nil || strings.HasPrefix(fields[3], "hearth") {
			return fields[2]
		}
	}
	for i, field := range fields {
		if i < 2 && strings.HasPrefix(rest, `"`) {
			continue
		}
		if host, named := strings.CutPrefix(field, "host="); named {
			return strings.Trim(host, `"`)
		}
		if isDomain(field) {
			return field
		}
	}
	return ""
}

// isDomain reports whether text is a domain of several labels, with or without a port. An address is not.
func isDomain(text string) bool {
	name, port, hasPort := strings.Cut(strings.ToLower(text), ":")
	dot := strings.LastIndexByte(name, '.')
	return dot > 0 && dot < len(name)-1 && name[dot+1] >= 'a' && (!hasPort || isDigits(port)) &&
		strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
}

// splitFields splits text at blanks. A field in quotes may hold blanks, and loses its quotes.
func splitFields(text string) (fields []string) {
	for text != "" {
		var field string
		if text[0] == '"' {
			field, text = cutQuoted(text[1:])
			text = strings.TrimLeft(text, " \t")
		} else {
			field, text = cutField(text)
		}
		fields = append(fields, field)
	}
	return fields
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

package requestlog

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// cutDaemon splits a line around the tag of the program that wrote it: `name:`, or `name[pid]:` with or without the colon.
func cutDaemon(line, name string) (prefix, message string, found bool) {
	for rest := line; rest != ""; {
		prefix = line[:len(line)-len(rest)]
		var word string
		word, rest = cutField(rest)
		if tail, named := strings.CutPrefix(word, name); named && (strings.HasSuffix(tail, ":") || strings.HasSuffix(tail, "]")) {
			return prefix, rest, true
		}
	}
	return "", "", false
}

// DNSName returns a domain in lower case, with its final dot.
func DNSName(name string) string {
	if name = strings.ToLower(name); !strings.HasSuffix(name, ".") {
		name += "."
	}
	return name
}

// dnsRequest leaves the time to its caller.
func dnsRequest(name, kind, client string) Request {
	request := Request{Name: DNSName(name), Verb: strings.ToUpper(kind), Client: parseClient(client), Size: UnknownSize}
	request.Key = request.Name + " " + request.Verb
	return request
}

// dnsmasqLog reads `dnsmasq[1]: query[A] example.com from 192.0.2.1`. With log-queries=extra, a serial number and
// the client's port come before the query.
type dnsmasqLog struct{ dates *calendar }

func (d dnsmasqLog) parse(line string) (Request, error) {
	prefix, message, found := cutDaemon(line, "dnsmasq")
	if !found {
		return Request{}, errForeign
	}
	_, query, found := strings.Cut(message, "query[")
	if !found || strings.Contains(message, "dnssec-query[") {
		return Request{}, errNoRequest
	}
	kind, rest, _ := strings.Cut(query, "] ")
	name, client, complete := strings.Cut(rest, " from ")
	if !complete || name == "" {
		return Request{}, errors.New("the query has no name or no client")
	}
	client, _ = cutField(client)
	switch number, unnamed := strings.CutPrefix(kind, "type="); {
	case unnamed && number == "65":
		kind = "HTTPS"
	case unnamed:
		kind = "TYPE" + number
	}
	return d.dates.date(dnsRequest(name, kind, client), prefix)
}

// unboundLog reads `unbound[1:0] info: 192.0.2.1 example.com. A IN`. A reply has four more fields, and counts only
// while no query has been logged.
type unboundLog struct {
	dates      *calendar
	hasQueries bool
}

func (u *unboundLog) parse(line string) (Request, error) {
	prefix, message, found := cutDaemon(line, "unbound")
	if !found {
		return Request{}, errForeign
	}
	fields := strings.Fields(message)
	for len(fields) > 0 && strings.HasSuffix(fields[0], "]") { // a system log leaves the thread, or all of Unbound's own prefix
		fields = fields[1:]
	}
	const queryFields, replyFields = 5, 9
	if len(fields) < 2 || fields[0] != "info:" && fields[0] != "query:" && fields[0] != "reply:" {
		return Request{}, errNoRequest
	}
	client, _, _ := strings.Cut(fields[1], "@")
	switch _, err := netip.ParseAddr(client); {
	case err != nil, len(fields) >= replyFields && u.hasQueries:
		return Request{}, errNoRequest
	case len(fields) == queryFields:
		u.hasQueries = true
	case len(fields) < replyFields && fields[0] == "info:":
		return Request{}, errNoRequest
	case len(fields) < replyFields:
		return Request{}, errors.New("the query is not a client, a name, a type and a class")
	}
	return u.dates.date(dnsRequest(fields[2], fields[3], client), prefix)
}

// bindLog reads BIND's query log: `client @0x7f01 192.0.2.1#5353 (example.com): query: example.com IN A + (192.0.2.53)`.
// The time, the category and the severity before it, and a view before the query, are all optional.
type bindLog struct{ dates *calendar }

func (b bindLog) parse(line string) (Request, error) {
	prefix, message, fromClient := strings.Cut(line, "client ")
	if strings.HasPrefix(message, "@0x") {
		_, message = cutField(message)
	}
	source, _ := cutField(message)
	client, _, hasPort := strings.Cut(source, "#")
	_, query, isQuery := strings.Cut(message, ": query: ")
	if !fromClient || !hasPort || !isQuery {
		first, _ := cutField(line)
		if _, _, tagged := cutDaemon(line, "named"); tagged || isBINDDate(first) || fromClient && hasPort {
			return Request{}, errNoRequest
		}
		return Request{}, errForeign
	}
	fields := strings.Fields(query)
	if len(fields) < 3 {
		return Request{}, errors.New("the query is not a name, a class and a type")
	}
	if first, _ := cutField(prefix); strings.HasSuffix(first, ":") {
		prefix = "" // there is no time, only a tag or a category
	}
	return b.dates.date(dnsRequest(fields[0], fields[2], client), prefix)
}

// coreDNSLog reads what CoreDNS's log plugin writes:
// `[INFO] 192.0.2.1:5353 - 7 "A IN example.com. udp 29 false 512" NOERROR qr,rd,ra 56 0.01s`.
// It has no time of its own, but whatever collects the log may put one first.
type coreDNSLog struct{ dates *calendar }

func (c coreDNSLog) parse(line string) (Request, error) {
	prefix, message, found := strings.Cut(line, "[INFO] ")
	if !found {
		if isCoreDNSMessage(line) {
			return Request{}, errNoRequest
		}
		return Request{}, errForeign
	}
	source, rest, hasID := strings.Cut(message, " - ")
	_, query, quoted := strings.Cut(rest, ` "`)
	blank := strings.LastIndexByte(source, ' ')
	client, _, err := net.SplitHostPort(source[blank+1:])
	if !hasID || !quoted || err != nil {
		if slices.Contains(strings.Fields(message), "IN") {
			return Request{}, errors.New(`the query is not in the log plugin's default format, CLIENT:PORT - ID "TYPE IN NAME ..."`)
		}
		return Request{}, errNoRequest
	}
	fields := strings.Fields(query)
	if len(fields) < 4 {
		return Request{}, errors.New("the query is not a type, a class, a name and a transport")
	}
	// kubectl --prefix and docker compose name the container before the time.
	if _, after, named := strings.Cut(prefix, "| "); named {
		prefix = after
	} else if strings.HasPrefix(prefix, "[pod/") {
		_, prefix = cutField(prefix)
	}
	return c.dates.date(dnsRequest(fields[2], fields[0], client), cmp.Or(prefix, source[:blank+1]))
}

// isCoreDNSMessage recognises warnings, errors, and what CoreDNS prints as it starts: its zones, version and platform.
func isCoreDNSMessage(line string) bool {
	_, port, _ := strings.Cut(line[strings.LastIndexByte(line, ' ')+1:], ".:")
	return isDigits(port) || strings.Contains(line, "[ERROR] ") || strings.Contains(line, "[WARNING] ") ||
		strings.Contains(line, "CoreDNS-") || strings.Contains(line, ", go1.") || strings.Contains(line, "maxprocs: ")
}

package requestlog

import (
	"errors"
	"net/netip"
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

func dnsRequest(dates *calendar, prefix, name, kind, client string) (Request, error) {
	request := Request{Name: DNSName(name), Verb: strings.ToUpper(kind), Size: UnknownSize}
	request.Key = request.Name + " " + request.Verb
	request.Client, _ = netip.ParseAddr(client) // anything else leaves it unset
	var err error
	request.Time, err = dates.parsePrefix(prefix)
	return request, err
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
	return dnsRequest(d.dates, prefix, name, kind, client)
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
	return dnsRequest(u.dates, prefix, fields[2], fields[3], client)
}

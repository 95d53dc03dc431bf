package requestlog

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// columns holds the place of each field, by its name in lower case, in a log whose header names them.
type columns struct {
	places map[string]int
	count  int
}

func newColumns(names string) columns {
	c := columns{places: map[string]int{}}
	for name := range strings.FieldsSeq(strings.ToLower(names)) {
		c.places[name] = c.count
		c.count++
	}
	return c
}

func (c columns) has(name string) bool {
	_, found := c.places[name]
	return found
}

// row is one line of such a log.
type row struct {
	columns
	values []string
}

func (c columns) split(line string) (row, error) {
	r := row{c, strings.Split(line, "\t")}
	if len(r.values) < c.count {
		r.values = splitFields(line)
	}
	if len(r.values) < c.count {
		return r, fmt.Errorf("the header names %d fields, and the line has %d", c.count, len(r.values))
	}
	return r, nil
}

// get returns the first of the fields that has a value, or "".
func (r row) get(names ...string) string {
	for _, name := range names {
		if i, found := r.places[name]; found && r.values[i] != "-" && r.values[i] != "" {
			return strings.Trim(r.values[i], `"`)
		}
	}
	return ""
}

// cloudFrontFields are the first fields of every standard log of CloudFront.
const cloudFrontFields = "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) " +
	"cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol"

// w3cLog reads the W3C extended format, which IIS and CloudFront write. Its times are in UTC.
type w3cLog struct {
	columns
	// date is from the header, for a log whose lines have only the time of day.
	date string
}

func (w *w3cLog) readHeader(line string) {
	switch name, rest := cutField(line); name {
	case "#Fields:":
		if c := newColumns(rest); c.has("cs-uri-stem") || c.has("cs-uri") {
			w.columns = c
		}
	case "#Date:":
		w.date, _ = cutField(rest)
	}
}

func (w *w3cLog) parse(line string) (Request, error) {
	c := w.columns
	if c.count == 0 {
		// Joining CloudFront's many small files often loses the header.
		const start = "2006-01-02\t15:04:05\t"
		if _, err := time.Parse(start, line[:min(len(start), len(line))]); err != nil {
			return Request{}, errForeign
		}
		c = newColumns(cloudFrontFields)
	}
	r, err := c.split(line)
	if err != nil {
		return Request{}, err
	}
	w.columns = c
	l := httpLine{
		client: r.get("c-ip", "c-dns"), method: cmp.Or(r.get("cs-method"), "GET"), target: r.get("cs-uri-stem", "cs-uri"),
		// In CloudFront's log, cs(Host) is the distribution, and x-host-header is what the client asked for.
		host: r.get("x-host-header", "cs-host", "cs(host)", "s-sitename"), status: r.get("sc-status"), size: cmp.Or(r.get("sc-bytes", "bytes"), "-"),
	}
	if !c.has("sc-status") {
		l.status = "200"
	}
	if strings.EqualFold(r.get("cs-protocol", "cs-uri-scheme"), "https") || r.get("s-port") == "443" {
		l.scheme = "https"
	}
	if query := strings.TrimPrefix(r.get("cs-uri-query"), "?"); query != "" && !strings.Contains(l.target, "?") {
		l.target += "?" + query
	}
	if clock := r.get("time"); clock != "" {
		if l.at, err = parseDate(cmp.Or(r.get("date"), w.date)+" "+clock, time.DateTime, "2006-01-02 15:04", "2-Jan-2006 15:04:05"); err != nil {
			return Request{}, err
		}
	}
	return l.request()
}

// zeekLog reads Zeek's dns.log, with its fields between tabs.
type zeekLog struct{ columns }

func (z *zeekLog) readHeader(line string) {
	if name, rest := cutField(line); name == "#fields" {
		if c := newColumns(rest); c.has("ts") && c.has("query") {
			z.columns = c
		}
	}
}

func (z *zeekLog) parse(line string) (Request, error) {
	if z.count == 0 {
		return Request{}, errForeign
	}
	r, err := z.split(line)
	if err != nil {
		return Request{}, err
	}
	return zeekQuery{
		Time: scalar(r.get("ts")), Client: r.get("id.orig_h"), Server: r.get("id.resp_h"), Port: scalar(r.get("id.resp_p")),
		Name: r.get("query"), Type: r.get("qtype_name"),
	}.request()
}

// zeekQuery is a line of dns.log in either of its forms.
type zeekQuery struct {
	Time   scalar `json:"ts"`
	Client string `json:"id.orig_h"`
	Server string `json:"id.resp_h"`
	Port   scalar `json:"id.resp_p"`
	Name   string `json:"query"`
	Type   string `json:"qtype_name"`
}

func (q zeekQuery) request() (Request, error) {
	if q.Client == "" && q.Name == "" {
		return Request{}, errForeign
	}
	// Zeek also logs replies whose question it missed, and NetBIOS, mDNS and LLMNR, which no resolver sees.
	const netBIOS = "137"
	if server, _ := netip.ParseAddr(q.Server); q.Name == "" || server.IsMulticast() || q.Port == netBIOS {
		return Request{}, errNoRequest
	}
	if q.Name == "(empty)" {
		q.Name = "."
	}
	if q.Type == "*" {
		q.Type = "ANY"
	}
	request := dnsRequest(q.Name, cmp.Or(q.Type, "A"), q.Client)
	var err error
	request.Time, err = q.Time.time()
	return request, err
}

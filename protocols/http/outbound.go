package http

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// forwardedField is field as the origin sees it. Otherwise a client could have the response to a
// request without some field stored for those with it.
func (q *request) forwardedField(name string) (value string, present bool) {
	if values, edited := q.edits.Find(name); edited {
		value, present = field.Join(name, values), len(values) > 0
	} else if values, edited := q.route.requestHeaders.Find(name); edited {
		value, present = field.Join(name, values), len(values) > 0
	} else if q.claims && name == "X-Forwarded-Proto" {
		value, present = q.scheme, true
	} else if !q.dropsField(name) {
		value, present = q.field(name)
	}
	switch {
	case name == "Accept-Encoding" && q.route.compress:
		return q.acceptedCodings(value), true
	case name == "X-Forwarded-For" && q.peer.IsValid():
		return value + "," + q.peer.String(), true
	}
	return value, present
}

// dropsField reports whether one of the client's fields is kept from the origin, beside the usual hop-by-hop ones.
func (q *request) dropsField(name string) bool {
	connection, _ := q.field("Connection")
	return field.Has(connection, name) || !q.proxied && isClaim(name) || q.disguises(name)
}

// disguises reports whether a name is spelt with underscores so that only an origin would take
// it for a field that this cache acts on or sets, or that responses often vary by.
func (q *request) disguises(name string) bool {
	seen := field.AsCGISees(name)
	if seen == name {
		return false
	}
	_, byHook := q.edits.Find(seen)
	_, byRule := q.route.requestHeaders.Find(seen)
	return byHook || byRule || isClaim(seen) || field.Impersonal(seen) || seen == "X-Forwarded-For" || slices.Contains(methodOverrides[:], seen)
}

// outbound returns the fields to send to the origin.
func (q *request) outbound(protocol string) http.Header {
	var header http.Header
	if q.spare != nil {
		header = q.spare.out
	} else {
		header = make(http.Header, len(q.header)+3)
	}
	for name, values := range q.header {
		if (q.proxied || !isClaim(name)) && !q.disguises(name) {
			header[name] = slices.Clip(values)
		}
	}
	field.DropHopByHop(header)
	if scheme := q.forwardedScheme(); scheme != "" {
		header["X-Forwarded-Proto"] = []string{scheme}
	}
	q.route.requestHeaders.Apply(header)
	q.edits.Apply(header)
	if q.route.compress {
		header["Accept-Encoding"] = []string{q.acceptedCodings(field.Joined(header, "Accept-Encoding"))}
	}
	own := []string{q.server.via, field.Device + `="Surrogate/1.0"`, ""}
	if protocol != "1.1" {
		own[0] = protocol + " " + q.server.pseudonym
	}
	appendMember(header, "Via", own[0:1:1])
	appendMember(header, "Surrogate-Capability", own[1:2:2])
	if q.peer.IsValid() {
		own[2] = q.peer.String()
		appendMember(header, "X-Forwarded-For", own[2:])
	}
	if field.Has(field.Joined(q.header, "Te"), "trailers") {
		header["Te"] = []string{"trailers"}
	}
	return header
}

// appendMember adds the one string in member to a list, and keeps the list on one line.
func appendMember(header http.Header, name string, member []string) {
	if lines := header[name]; len(lines) > 0 {
		member[0] = strings.Join(lines, ", ") + ", " + member[0]
	}
	header[name] = member
}

// send asks the request's origins in turn until one answers. The response's body must be closed.
func (q *request) send(ctx context.Context, header http.Header, body *upstream.Upload) (*http.Response, error) {
	to := q.destination()
	var buffer [256]byte
	var out *upstream.Request
	var spare http.Header
	if q.spare != nil {
		out, spare = &q.spare.sent, q.spare.in
	} else {
		out = new(upstream.Request)
	}
	*out = upstream.Request{
		Method: q.method, Target: string(q.route.appendTarget(buffer[:0], to.rule, q.url.Path)),
		Host: field.First(header, "Host"), Header: header, Body: body, Interim: q.interim, Spare: spare,
	}
	if out.Host == "" && q.route.pristineHost {
		out.Host = q.url.Authority
	}
	switch {
	case q.route.balance == balanceByURL:
		out.Affinity = out.Host + out.Target
	case q.route.balance == balanceByClient && q.lookup.Client.IsValid():
		out.Affinity = q.lookup.Client.String()
	}
	if to.rule.Captures() {
		out.Authority = func(place int) string { return to.rule.Authority(place, q.url.Host) }
	}
	response, err := to.origins.Send(ctx, out)
	if err == nil {
		q.server.stamp(response)
	}
	return response, err
}

// stamp adds what a proxy owes a response.
func (s *Server) stamp(response *http.Response) {
	header := response.Header
	// Most responses of one second have the same Date, which is slow to parse.
	if date, last := field.First(header, "Date"), s.validDate.Load(); last == nil || date != *last {
		if _, valid := field.ParseDate(date); valid {
			s.validDate.Store(new(strings.Clone(date)))
		} else {
			header["Date"] = []string{s.clock.Wall().UTC().Format(http.TimeFormat)}
		}
	}
	member := "1.1 " + field.Device
	if response.Proto != "HTTP/1.1" {
		member = viaProtocol(response.Proto) + " " + field.Device
	}
	header["Via"] = append(header["Via"], member)
}

func viaProtocol(proto string) string {
	if version := strings.TrimPrefix(proto, "HTTP/"); version != "2.0" && version != "3.0" {
		return version
	}
	return proto[len("HTTP/"):][:1]
}

// isFailure reports whether a status says nothing about the URL, only that the origin is in trouble.
func isFailure(status int) bool {
	return status == http.StatusInternalServerError || status == http.StatusTooManyRequests || upstream.Unavailable(status)
}

// destination is where a request is sent.
type destination struct {
	rule    *remap.Rule
	origins *upstream.Group
	// url is what a hook named it by.
	url string
}

func (q *request) destination() destination {
	if q.chosen != nil {
		return *q.chosen
	}
	return destination{rule: q.route.Rule, origins: q.route.origins}
}

// chooseOrigin returns the destination for an origin that a hook names. It has the route's
// settings, and the route's path unless the URL has one of its own.
func (s *Server) chooseOrigin(r *route, url string) (*destination, error) {
	r.choosing.Lock()
	defer r.choosing.Unlock()
	if known := r.chosen[url]; known != nil {
		return known, nil
	}
	rule, err := remap.NewRule("map", r.From.Path, url)
	if err != nil {
		return nil, errors.New(strings.TrimPrefix(err.Error(), "TO "))
	}
	if rule.To[0].Path == "/" {
		rule.To[0].Path = r.To[0].Path
	}
	like := r.origins
	chosen := &destination{rule: rule, url: url, origins: &upstream.Group{
		Addresses: addressesOf(rule), Dialing: like.Dialing, Timeout: like.Timeout, StreamTimeout: like.StreamTimeout,
	}}
	if err := s.origins.Choose(chosen.origins); err != nil {
		return nil, err
	}
	if r.chosen == nil {
		r.chosen = map[string]*destination{}
	}
	r.chosen[url] = chosen
	return chosen, nil
}

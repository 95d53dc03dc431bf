package http

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
)

// claimsVary stands in an entry's Vary for the claims of a trusted proxy, apart from the scheme,
// which is in the key. No field can have this name.
const claimsVary = ":claims"

// claimFields are those that origins take as a proxy's word on the URL that was asked for. From
// anyone but a trusted proxy they could poison the cache.
var claimFields = [...]string{
	"Forwarded", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix", "X-Forwarded-Proto", "X-Forwarded-Scheme",
	"X-Forwarded-Ssl", "X-Original-Url", "X-Rewrite-Url",
}

func isClaim(name string) bool { return slices.Contains(claimFields[:], name) }

// sender is who handed a request to this server, and how.
type sender struct {
	// peer is the address of the connection, or the one in its PROXY protocol header.
	peer netip.Addr
	// scheme is the client's, and ownScheme and port are the listener's.
	scheme, ownScheme string
	port              int
	// proxied is set if a trusted proxy sent the request, and claims if that says anything of its URL.
	proxied, claims bool
	altSvc          []string
}

// identify works out the client and its scheme, for a request whose setup and fields are set.
func (q *request) identify(from *inbound.Conn) {
	l, proxies := from.Listener, q.setup.proxies
	q.sender = sender{peer: from.Address, scheme: l.Scheme, ownScheme: l.Scheme, port: l.Port, altSvc: l.AltSvc}
	if q.lookup.Client = from.Address; from.Secure {
		q.scheme = "https"
	}
	if q.proxied = len(proxies) > 0 && (proxies.Contains(from.Address) || proxies.Contains(from.Sender)); q.proxied {
		q.lookup.Client = q.forwardedClient()
		q.readClaims()
	}
}

// forwardedClient reads the list of hops from its end, since only what trusted proxies appended can be believed.
func (q *request) forwardedClient() netip.Addr {
	client := q.peer
	hops, listed := q.field("X-Forwarded-For")
	if !listed {
		hops, _ = q.field("Forwarded")
	}
	for hops != "" && q.setup.proxies.Contains(client) {
		comma := strings.LastIndexByte(hops, ',')
		hop := hops[comma+1:]
		if hops = hops[:max(comma, 0)]; !listed {
			hop = forwardedParameter(hop, "for")
		}
		address, valid := parseHop(hop)
		if !valid {
			break
		}
		client = address
	}
	return client
}

// parseHop reads an address, which some proxies write with a port or in brackets.
func parseHop(hop string) (netip.Addr, bool) {
	hop = field.Trim(hop)
	if inner, bracketed := strings.CutPrefix(hop, "["); bracketed {
		hop, _, _ = strings.Cut(inner, "]")
	} else if strings.Count(hop, ":") == 1 {
		hop, _, _ = strings.Cut(hop, ":")
	}
	hop, _, _ = strings.Cut(hop, "%")
	address, err := netip.ParseAddr(hop)
	return address.Unmap(), err == nil
}

// forwardedParameter returns a parameter of one element of Forwarded (RFC 7239).
func forwardedParameter(element, wanted string) string {
	for pair := range strings.SplitSeq(element, ";") {
		if name, value, _ := strings.Cut(pair, "="); strings.EqualFold(field.Trim(name), wanted) {
			return strings.Trim(value, " \t\"")
		}
	}
	return ""
}

// readClaims takes the scheme from the first field that states one.
func (q *request) readClaims() {
	first := func(name string) string {
		list, _ := q.field(name)
		member, _, _ := strings.Cut(list, ",")
		return field.Trim(member)
	}
	q.claims = slices.ContainsFunc(claimFields[:], q.has)
	switch stated := cmp.Or(first("X-Forwarded-Proto"), forwardedParameter(first("Forwarded"), "proto"), first("X-Forwarded-Scheme"), first("X-Forwarded-Ssl")); {
	case strings.EqualFold(stated, "https"), strings.EqualFold(stated, "wss"), strings.EqualFold(stated, "on"):
		q.scheme = "https"
	case strings.EqualFold(stated, "http"), strings.EqualFold(stated, "ws"), strings.EqualFold(stated, "off"):
		q.scheme = "http"
	}
}

// forwardedScheme returns the scheme that the origin is told, and that is in the key, if there is one.
func (q *request) forwardedScheme() string {
	if q.claims || q.route.forwardedProto {
		return q.scheme
	}
	return ""
}

// appendClaims appends a line for each claim but X-Forwarded-Proto, without the addresses in Forwarded.
func (q *request) appendClaims(dst []byte) []byte {
	for _, name := range claimFields {
		value, present := q.forwardedField(name)
		if !present || name == "X-Forwarded-Proto" {
			continue
		}
		if dst = append(append(append(dst, '\n'), name...), ": "...); name != "Forwarded" {
			dst = append(dst, value...)
			continue
		}
		start := len(dst)
		for element := range field.Members(value) {
			separator := ","
			for pair := range strings.SplitSeq(element, ";") {
				if forwardedParameter(pair, "proto") == "" && forwardedParameter(pair, "host") == "" {
					continue
				}
				if len(dst) > start {
					dst = append(dst, separator...)
				}
				dst, separator = append(dst, field.Trim(pair)...), ";"
			}
		}
	}
	return dst
}

package dns

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/cookie"
	"github.com/hearthcache/hearth/protocols/dns/internal/ratelimit"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// RateLimit bounds the UDP replies to each client subnet, so that forged queries
// cannot turn the server on the address that they claim to come from.
type RateLimit struct {
	// PerSecond queries are answered, as many again are told to use TCP, and the rest are dropped. 0 is no limit.
	PerSecond int
	// BitsIPv4 and BitsIPv6 are the sizes of the subnets.
	BitsIPv4, BitsIPv6 int
	Exempt             []netip.Prefix
}

// checkCookie prepares the reply's cookie, and returns the response code that the query now has.
func (x *exchange) checkCookie(rcode int) (_ int, proven bool) {
	q, secret := &x.query, &x.server.cookieSecret
	if given := x.config.CookieSecret; given != [16]byte{} {
		secret = (*cookie.Secret)(&x.config.CookieSecret)
	}
	if !cookie.WellFormed(q.CookieLength) {
		return dns.RcodeFormatError, false
	}
	option, client, now := q.Cookie[:min(q.CookieLength, len(q.Cookie))], q.Client.Addr(), x.server.clock.Wall()
	x.cookie, x.hasCookie = secret.Issue(option, client, now), true
	return rcode, q.CookieLength == cookie.Size && secret.Valid(option, client, now)
}

// screen applies cookies and the rate limit to a message that Parse gave that response
// code. It reports whether that has settled it, with the reply if there is to be one.
func (x *exchange) screen(buffer []byte, rcode int) (reply []byte, settled bool) {
	q, proven := &x.query, false
	if x.config.Cookies && q.HasCookie {
		rcode, proven = x.checkCookie(rcode)
	}
	verdict := ratelimit.Answer
	if q.Transport == policy.UDP && !proven && x.config.RateLimit.PerSecond > 0 {
		verdict = x.judgeRate()
	}
	switch {
	case verdict == ratelimit.Drop:
		x.server.stats.rateDropped.Add(1)
		return nil, true
	case verdict == ratelimit.Truncate:
		x.server.stats.rateTruncated.Add(1)
		q.WantsNSID = false
		x.reply, _ = q.Reply(buffer, x.server.truncated, 0)
		return x.seal(false, false), true
	case x.hasCookie && q.AsksNothing: // it only wants a cookie (RFC 7873, 5.4)
		return x.reject(buffer, dns.RcodeSuccess), true
	case rcode != dns.RcodeSuccess:
		return x.reject(buffer, rcode), true
	}
	return nil, false
}

func (x *exchange) judgeRate() ratelimit.Verdict {
	limit, client := &x.config.RateLimit, x.query.Client.Addr().WithZone("")
	for _, subnet := range limit.Exempt {
		if subnet.Contains(client) {
			return ratelimit.Answer
		}
	}
	bits := limit.BitsIPv6
	if client.Is4() {
		bits = limit.BitsIPv4
	}
	subnet, _ := client.Prefix(bits) // a bad size puts all clients in one subnet
	return x.server.rates().Judge(subnet, limit.PerSecond, x.server.clock.Now())
}

// reject answers a message that is not a usable query.
func (x *exchange) reject(buffer []byte, rcode int) []byte {
	x.reply, _ = x.query.Reply(buffer, wire.Empty(0, rcode, 0), 0)
	return x.seal(rcode == dns.RcodeBadVers, false)
}

package resolver

import (
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Trace is an account of one request, for people. Its methods do nothing on nil.
type Trace struct {
	text  strings.Builder
	depth int
}

func (t *Trace) String() string { return strings.TrimSuffix(t.text.String(), "\n") }

func (t *Trace) line(kind, format string, args ...any) {
	if t != nil {
		fmt.Fprintf(&t.text, "%-7s%s%s\n", kind, strings.Repeat("  ", t.depth), fmt.Sprintf(format, args...))
	}
}

func (t *Trace) note(format string, args ...any)  { t.line("", format, args...) }
func (t *Trace) trust(format string, args ...any) { t.line("trust", format, args...) }

func (t *Trace) indent(by int) {
	if t != nil {
		t.depth += by
	}
}

// exchange is given no zone for a forwarder.
func (t *Trace) exchange(server string, zone, name wire.Name, rtype uint16, took time.Duration, reply *packet.Message, err error) {
	if t == nil {
		return
	}
	var outcome string
	if zone != nil {
		server += " (" + zone.String() + ")"
	}
	if err != nil {
		outcome = err.Error()
	} else {
		outcome = summarise(reply, zone, name)
	}
	t.line("ask", "%s for %s %s, %.1f ms: %s", server, name, dns.Type(rtype), took.Seconds()*1000, outcome)
}

func summarise(reply *packet.Message, zone, name wire.Name) string {
	if zone != nil {
		if servers, _ := classify(reply, zone, name); !servers.Empty() {
			return "referral to " + servers.Owner.String()
		}
	}
	switch {
	case reply.Rcode != dns.RcodeSuccess:
		return rcodeName(reply.Rcode)
	case len(reply.Answer) == 0:
		return "no data"
	}
	return "answer"
}

// Conclude adds the result of the request.
func (t *Trace) Conclude(reply *packet.Message, err error, validated bool) {
	if err != nil {
		code := ""
		if extended := Explain(err); extended != 0 {
			code = fmt.Sprintf(", extended error %d (%s)", extended-1, dns.ExtendedErrorCodeToString[uint16(extended)-1])
		}
		t.line("result", "SERVFAIL%s: %v", code, err)
		return
	}
	for _, r := range reply.Answer {
		if r.Type != dns.TypeRRSIG {
			t.line("answer", "%s %d %s %s", r.Owner, r.TTL, dns.Type(r.Type), r.Text())
		}
	}
	verdict := "not validated"
	if reply.Flags&wire.AD != 0 {
		verdict = "secure"
	} else if validated {
		verdict = "insecure"
	}
	t.line("result", "%s, %s", rcodeName(reply.Rcode), verdict)
}

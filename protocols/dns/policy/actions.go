package policy

import (
	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Canned holds the actions that take no arguments, built once for a config.
type Canned struct {
	Pass, Deny, Drop, Refuse, NoAnswer, Truncate Action
	// Rebinding refuses an answer that holds a private address.
	Rebinding Action

	noData, unroutable Action
	special            *specialNames
}

// NewCanned builds them.
func NewCanned() *Canned {
	prohibited := wire.Extended(dns.ExtendedErrorCodeProhibited)
	blocked := wire.Extended(dns.ExtendedErrorCodeBlocked)
	failure := wire.Empty(0, dns.RcodeServerFailure, prohibited)
	return &Canned{
		Pass:       pass{},
		Deny:       Deny("", blocked),
		Drop:       &respond{answer: failure, denied: true},
		NoAnswer:   &respond{answer: failure, denied: true, silent: true},
		Refuse:     &respond{answer: wire.Empty(0, dns.RcodeRefused, prohibited), denied: true},
		Truncate:   &truncate{wire.Empty(wire.TC, dns.RcodeSuccess, 0)},
		Rebinding:  &respond{answer: explain(wire.Empty(0, dns.RcodeRefused, prohibited), "blocked by DNS rebinding protection"), denied: true},
		noData:     Answer(nil, true),
		unroutable: &respond{answer: wire.Empty(0, dns.RcodeServerFailure, wire.Extended(dns.ExtendedErrorCodeNoReachableAuthority))},
		special:    newSpecialNames(),
	}
}

type pass struct{}

func (pass) Apply(*Query) Step { return Passed }

type respond struct {
	answer         wire.Answer
	denied, silent bool
}

func (r *respond) Apply(q *Query) Step {
	q.Answer, q.Denied, q.Silent = r.answer, r.denied, r.silent
	return Done
}

// Failure fails a query whose rule did: skipping the rule could unblock a name,
// or send it to the wrong upstream.
type Failure struct{}

// Apply implements Action.
func (Failure) Apply(q *Query) Step {
	q.Answer, q.Denied, q.Failed = wire.Empty(0, dns.RcodeServerFailure, wire.Extended(dns.ExtendedErrorCodeOther)), true, true
	return Done
}

type truncate struct{ answer wire.Answer }

func (t *truncate) Apply(q *Query) Step {
	if q.Transport != UDP {
		return Passed
	}
	q.Answer = t.answer
	return Done
}

type forward struct{ group *upstream.Group }

// Forward sends the query to a group of resolvers.
func Forward(group *upstream.Group) Action { return &forward{group} }

func (f *forward) Apply(q *Query) Step {
	q.Group = f.group
	return Routed
}

type flags struct{ set, clear Options }

// Flags changes the query's options and goes on.
func Flags(set, unset Options) Action { return &flags{set, unset} }

func (f *flags) Apply(q *Query) Step {
	q.Options = (q.Options | f.set) &^ f.clear
	return Continue
}

// Observer is an action that only looks at the query.
type Observer func(q *Query)

// Apply implements Action.
func (o Observer) Apply(q *Query) Step {
	o(q)
	return Continue
}

// MaxMessage is the longest text that Deny takes.
const MaxMessage = 255

const denialTTL = 10800

// Deny says that the name does not exist, and why if there is a message.
func Deny(message string, extended wire.ExtendedError) Action {
	answer := wire.Empty(wire.AA, dns.RcodeNameError, extended).With(wire.AuthoritySection, localSOA(nil, wire.AskedName, denialTTL))
	if message != "" {
		answer = explain(answer, message)
	}
	return &respond{answer: answer, denied: true}
}

func explain(answer wire.Answer, message string) wire.Answer {
	return answer.With(wire.AdditionalSection, wire.Record{
		Owner: wire.Name("\x0bexplanation\x07invalid\x00"), Type: dns.TypeTXT, TTL: denialTTL,
		Data: append([]byte{byte(len(message))}, message...),
	})
}

// localSOA has the values that RFC 6303 gives to locally served zones.
func localSOA(owner wire.Name, primary string, ttl uint32) wire.Record {
	data := append([]byte(primary), "\x06nobody\x07invalid\x00"...)
	for _, n := range []uint32{1, 3600, 1200, 604800, denialTTL} {
		data = append(data, byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
	}
	return wire.Record{Owner: owner, Type: dns.TypeSOA, TTL: ttl, Data: data}
}

// localData answers by type. A CNAME answers every type that has no records.
type localData struct {
	byType []typedAnswer
	// other is nil if queries for other types go on to the next rule.
	other wire.Answer
	// target is that of the CNAME, if there is one.
	target wire.Name
}

type typedAnswer struct {
	rtype  uint16
	answer wire.Answer
}

// Answer gives the records of the type asked for. For other types it says that
// there are none if noData is set, and otherwise leaves the query to the next rule.
func Answer(records []wire.Record, noData bool) Action {
	forged := func() wire.Answer {
		return wire.Empty(wire.AA, dns.RcodeSuccess, wire.Extended(dns.ExtendedErrorCodeForgedAnswer))
	}
	data, soa := &localData{}, localSOA(nil, wire.AskedName, 1)
	for _, record := range records {
		set := data.find(record.Type)
		if set == nil {
			data.byType = append(data.byType, typedAnswer{record.Type, forged()})
			set = &data.byType[len(data.byType)-1]
		}
		set.answer = set.answer.With(wire.AnswerSection, record)
		if record.Type == dns.TypeSOA {
			soa = record
		}
		if record.Type == dns.TypeCNAME {
			data.target, _ = wire.ReadName(string(record.Data)) // a record's data has been checked
		}
	}
	if alias := data.find(dns.TypeCNAME); alias != nil {
		data.other = append(wire.Answer(nil), alias.answer...).AsAlias()
	} else if noData {
		data.other = forged().With(wire.AuthoritySection, soa)
	}
	return data
}

func (d *localData) find(rtype uint16) *typedAnswer {
	for i := range d.byType {
		if d.byType[i].rtype == rtype {
			return &d.byType[i]
		}
	}
	return nil
}

func (d *localData) Apply(q *Query) Step {
	answer := d.other
	if set := d.find(q.Type); set != nil {
		answer = set.answer
	}
	// A rule for a whole zone often covers its own target, which is no alias of itself.
	if answer == nil || d.target != nil && string(d.target) == string(q.Name()) {
		return Continue
	}
	q.Answer = answer
	return Done
}

package dns

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Detail is the engine.Detail of a DNS request, for hooks that act as rules do.
type Detail interface {
	Query() *policy.Query
	// Reply returns nil until the request has been answered.
	Reply() wire.Reply
	// Revise follows a change to the query's verdict in a request hook.
	Revise()
}

// Query implements Detail.
func (x *exchange) Query() *policy.Query { return &x.query }

// Reply implements Detail.
func (x *exchange) Reply() wire.Reply { return x.reply }

// Revise implements Detail.
func (x *exchange) Revise() {
	switch q := &x.query; {
	case q.Answer == nil:
		x.prepare()
	case q.Denied:
		x.req.Deny("denied by a layer")
	default:
		x.req.Answer()
	}
}

// Name implements engine.Detail.
func (x *exchange) Name() string { return x.query.Name().String() }

// OriginDown tells serve_stale that waiting for the upstream would be in vain.
func (x *exchange) OriginDown() bool {
	return !x.query.Group.Iterates() && x.server.pool.Down(x.query.Group, &x.config.Upstream)
}

// Field implements engine.Detail.
func (x *exchange) Field(name string) (engine.Value, bool) {
	q := &x.query
	switch name {
	case "qtype":
		return engine.Text(dns.Type(q.Type).String()), true
	case "qclass":
		return engine.Text(dns.Class(q.Class).String()), true
	case "transport":
		return engine.Text(q.Transport.String()), true
	case "dnssec":
		return engine.Bool(q.DO), true
	case "rcode":
		if len(x.reply) < wire.HeaderSize {
			return engine.Value{}, true
		}
		return engine.Text(dns.RcodeToString[wire.FlagsOf(x.reply).Rcode()]), true
	}
	return engine.Value{}, false
}

// Method implements engine.Detail.
func (x *exchange) Method(name string) func([]engine.Value) (engine.Value, error) {
	if name != "answer" {
		return nil
	}
	return func(args []engine.Value) (engine.Value, error) {
		if x.reply != nil {
			return engine.Value{}, errors.New("the query has been answered already")
		}
		script := scriptedAnswer{qtype: x.query.Type, ttl: scriptedTTL}
		if err := script.read(args); err != nil {
			return engine.Value{}, err
		}
		answer, err := script.answer()
		if err == nil {
			x.query.Answer = answer
			x.req.Answer()
		}
		return engine.Value{}, err
	}
}

const scriptedTTL = 5

// scriptedAnswer is what req:answer is given: addresses, records such as
// 'MX 10 mail.example.', a response code and a TTL, loose or in a table.
type scriptedAnswer struct {
	qtype   uint16
	records []wire.Record
	rcode   int
	ttl     uint32
}

func (s *scriptedAnswer) read(values []engine.Value) (err error) {
	for _, value := range values {
		switch value.Kind() {
		case engine.TextValue:
			err = s.readText(strings.TrimSpace(value.Text()))
		case engine.NumberValue:
			value, err = engine.Option{Max: math.MaxInt32}.Parse(value)
			if s.ttl = uint32(value.Number()); err != nil {
				err = fmt.Errorf("the TTL %w", err)
			}
		case engine.ListValue:
			err = s.read(value.Items())
		case engine.RecordValue:
			err = s.readFields(value.Fields())
		default:
			err = fmt.Errorf("%s is not an address, a record, a response code or a TTL", value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *scriptedAnswer) readFields(fields []engine.Field) error {
	for _, field := range fields {
		value := field.Value
		switch {
		case field.Name == "rcode" && value.Kind() == engine.NumberValue:
			value = engine.Text(dns.RcodeToString[int(value.Number())])
		case field.Name != "rcode" && field.Name != "ttl" && field.Name != "records" && strings.Trim(field.Name, "0123456789") != "":
			return fmt.Errorf("unknown option %s; the options are rcode, records, ttl", engine.Text(field.Name))
		}
		if err := s.read([]engine.Value{value}); err != nil {
			return err
		}
	}
	return nil
}

func (s *scriptedAnswer) readText(text string) error {
	if rcode, ok := dns.StringToRcode[strings.ToUpper(text)]; ok && rcode < dns.RcodeBadVers {
		s.rcode = rcode
		return nil
	}
	if address, err := netip.ParseAddr(text); err == nil {
		record := wire.Record{Type: dns.TypeAAAA, Data: address.AsSlice()}
		if address.Is4() {
			record.Type = dns.TypeA
		}
		s.records = append(s.records, record)
		return nil
	}
	record, err := wire.ParseRecord(text, ".")
	if err != nil {
		record, err = s.readLine(text)
	}
	if err != nil {
		record, err = wire.ParseRecord(dns.Type(s.qtype).String()+" "+text, ".")
	}
	if err != nil {
		return fmt.Errorf("%s is not an address, a response code, a record such as 'TXT hello', or data of type %s", engine.Text(text), dns.Type(s.qtype))
	}
	s.records = append(s.records, record)
	return nil
}

// readLine takes 'owner ttl IN type data'. The owner is always the name asked for.
func (s *scriptedAnswer) readLine(text string) (wire.Record, error) {
	head, data, _ := strings.Cut(text, " IN ")
	if words := strings.Fields(head); len(words) == 2 && data != "" {
		if ttl, err := strconv.ParseUint(words[1], 10, 31); err == nil {
			s.ttl = uint32(ttl)
		}
	}
	return wire.ParseRecord(data, ".")
}

// answer leaves out the records of other types, so one list can serve A and AAAA.
func (s *scriptedAnswer) answer() (wire.Answer, error) {
	answer := wire.Empty(0, s.rcode, 0)
	for _, record := range s.records {
		record.TTL = s.ttl
		switch record.Type {
		case s.qtype:
			answer = answer.With(wire.AnswerSection, record)
		case dns.TypeCNAME:
			return wire.Empty(0, s.rcode, 0).With(wire.AnswerSection, record).AsAlias(), nil
		}
	}
	if len(answer) > wire.MaxMessage {
		return nil, errors.New("the records do not fit in a message")
	}
	return answer, nil
}

package dns

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

var errDeniedByHook = errors.New("a hook has denied the response")

// response is the engine.Response of DNS. It takes a reply apart only for a hook that reads its records.
type response struct {
	reply   wire.Reply
	message *packet.Message
	changed bool
}

// showFetched runs the fetched hooks on an upstream's reply. They also see its
// error codes, and may put an answer in their place.
func (x *exchange) showFetched(reply *packet.Message, err error) (*packet.Message, error) {
	res := &response{message: &packet.Message{}}
	if rejected, ok := errors.AsType[*upstream.RejectedError](err); ok {
		res.message.Rcode = rejected.Rcode
	} else if err != nil {
		return nil, err
	} else {
		*res.message = *reply // a resolver may share the original
	}
	m := res.message
	m.Question = x.question()
	ttl, fetched := leastTTL(m), m.Answer
	switch x.req.RunFetched(res); {
	case x.req.Denied():
		return nil, errDeniedByHook
	case !res.changed:
		return reply, err
	case m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError:
		return nil, &upstream.RejectedError{Rcode: m.Rcode}
	case m.Rcode == dns.RcodeSuccess && addsAlias(fetched, m.Answer): // an SOA would deny the target, which detour looks up
		return m, nil
	}
	// Should the changed reply be a denial, this says how long it holds.
	soa := appendUint32s([]byte("\x09localhost\x00\x06nobody\x07invalid\x00"), 1, 3600, 1200, 604800, ttl)
	m.Authority = append(m.Authority, packet.Record{Owner: wire.Name{0}, Type: dns.TypeSOA, Class: dns.ClassINET, TTL: ttl, Data: soa})
	return m, nil
}

// addsAlias reports whether a changed answer has a CNAME to a name that the fetched one did not lead to.
func addsAlias(fetched, changed []packet.Record) bool {
	return slices.ContainsFunc(changed, func(r packet.Record) bool {
		sameTarget := func(old packet.Record) bool { return old.Type == r.Type && bytes.Equal(old.Target(), r.Target()) }
		return r.Type == dns.TypeCNAME && !slices.ContainsFunc(fetched, sameTarget)
	})
}

func appendUint32s(dst []byte, values ...uint32) []byte {
	for _, n := range values {
		dst = append(dst, byte(n>>24), byte(n>>16), byte(n>>8), byte(n))
	}
	return dst
}

// leastTTL is the default of a script's answers if the message has no records.
func leastTTL(m *packet.Message) uint32 {
	least := uint32(math.MaxUint32)
	for _, r := range slices.Concat(m.Answer, m.Authority) {
		least = min(least, validTTL(r.TTL))
	}
	if least == math.MaxUint32 {
		return scriptedTTL
	}
	return least
}

// showResponse runs the response hooks on the reply, which is this client's own copy.
func (x *exchange) showResponse() {
	res, deniedBefore := &x.response, x.req.Denied()
	*res = response{reply: x.reply}
	switch x.req.RunResponse(res); {
	case x.req.Denied() && !deniedBefore:
		x.refuse()
		x.render(x.reply, found{answer: x.query.Answer})
	case res.changed:
		answer, err := res.message.PackAnswer(nil, wire.Fixed)
		if err != nil {
			answer = x.failure(err).answer
		}
		x.render(x.reply, found{answer: answer})
	}
	*res = response{}
}

func (res *response) unpacked() *packet.Message {
	if res.message == nil {
		res.message = &packet.Message{}
		if res.message.Unpack(res.reply) != nil { // a second tier's entry is checked only as far as serving it needs
			res.message.Answer, res.message.Authority, res.message.Additional = nil, nil, nil
		}
	}
	return res.message
}

func (res *response) rcode() int {
	if res.message != nil {
		return res.message.Rcode
	}
	return wire.FlagsOf(res.reply).Rcode()
}

// Field implements engine.Response.
func (res *response) Field(name string) (engine.Value, bool) {
	switch name {
	case "rcode":
		return engine.Text(packet.RcodeName(res.rcode())), true
	case "records":
		var items []engine.Value
		for _, r := range res.unpacked().Answer {
			items = append(items, engine.Record(
				engine.Field{Name: "name", Value: engine.Text(r.Owner.String())}, engine.Field{Name: "type", Value: engine.Text(dns.Type(r.Type).String())},
				engine.Field{Name: "ttl", Value: engine.Number(validTTL(r.TTL))}, engine.Field{Name: "data", Value: engine.Text(r.Text())}))
		}
		return engine.List(items...), true
	}
	return engine.Value{}, false
}

// Method implements engine.Response.
func (*response) Method(string) func([]engine.Value) (engine.Value, error) { return nil }

// SetField implements engine.Response.
func (res *response) SetField(name string, value engine.Value) error {
	switch name {
	case "rcode":
		return res.setRcode(value)
	case "records":
		return res.setRecords(value)
	}
	return fmt.Errorf("%s cannot be set; rcode and records can", engine.Text(name))
}

func (res *response) setRcode(value engine.Value) error {
	text := value.Text()
	if number := value.Number(); value.Kind() == engine.NumberValue && number == math.Trunc(number) {
		text = dns.RcodeToString[int(number)]
	}
	rcode, known := dns.StringToRcode[strings.ToUpper(text)]
	if !known || rcode >= dns.RcodeBadVers {
		return fmt.Errorf("%s is not a response code such as 'NXDOMAIN'", value)
	}
	if m := res.unpacked(); rcode != m.Rcode {
		if m.Rcode = rcode; rcode != dns.RcodeSuccess {
			m.Answer = nil
		}
		res.change()
	}
	return nil
}

func (res *response) setRecords(value engine.Value) error {
	if kind := value.Kind(); kind != engine.ListValue && kind != engine.NilValue && (kind != engine.RecordValue || len(value.Fields()) > 0) {
		return errors.New("records is a list, such as { { type = 'A', ttl = 60, data = '192.0.2.1' } }")
	}
	m := res.unpacked()
	template := packet.Record{Owner: m.Question.Name, Type: m.Question.Type, Class: dns.ClassINET, TTL: leastTTL(m)}
	var records []packet.Record
	for i, item := range value.Items() {
		r, err := readScriptedRecord(item, template)
		if err != nil {
			return fmt.Errorf("records[%d]: %w", i+1, err)
		}
		records = append(records, r)
	}
	if _, err := (&packet.Message{Question: m.Question, Answer: records}).Pack(); err != nil {
		return err
	}
	if !slices.EqualFunc(records, m.Answer, packet.Record.Equal) {
		m.Answer = records
		res.change()
	}
	return nil
}

// change drops what vouched for the reply as it was.
func (res *response) change() {
	m := res.message
	res.changed, m.Flags, m.Extended, m.Additional = true, m.Flags&^wire.AD, 0, nil
	negative := m.Rcode == dns.RcodeNameError || m.Rcode == dns.RcodeSuccess && len(m.Answer) == 0
	m.Authority = slices.DeleteFunc(slices.Clone(m.Authority), func(r packet.Record) bool { return !negative || r.Type != dns.TypeSOA })
}

// readScriptedRecord reads { name, type, ttl, data }, and takes from r what is left out.
func readScriptedRecord(item engine.Value, r packet.Record) (_ packet.Record, err error) {
	if item.Get("data").Kind() != engine.TextValue {
		return r, errors.New("a record is a table whose data is text, such as { type = 'A', data = '192.0.2.1' }")
	}
	for _, field := range item.Fields() {
		switch value := field.Value; field.Name {
		case "data":
		case "name":
			r.Owner, err = wire.ParseName(value.Text())
		case "type":
			if value.Kind() == engine.NumberValue {
				value = engine.Text(value.String())
			}
			if r.Type, err = wire.ParseType(value.Text()); isMetaType(r.Type) {
				err = fmt.Errorf("no record has type %s", value)
			}
		case "ttl":
			value, err = engine.Option{Name: "ttl", Type: engine.DurationOption, Unit: time.Second, Max: math.MaxInt32}.Parse(value)
			r.TTL = uint32(value.Number())
		default:
			err = errors.New("the fields are name, type, ttl and data")
		}
		if err != nil {
			return r, fmt.Errorf("%s: %w", field.Name, err)
		}
	}
	if r.Data, err = packet.ParseData(r.Type, item.Get("data").Text()); err != nil {
		return r, fmt.Errorf("%s is not data of type %s: %w", item.Get("data"), dns.Type(r.Type), err)
	}
	return r, nil
}

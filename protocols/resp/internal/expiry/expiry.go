// Package expiry finds out how long the reply to a read stays true. Redis
// announces an expiry only when it gets round to deleting, so an entry must end
// by itself with the first of the keys and hash fields that it has read.
package expiry

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	// The most fields whose TTLs are asked for: for a read that goes through them
	// all anyway, and for one that is cheap to Redis, such as HLEN.
	maxFieldsRead, maxFieldsUnread = 1 << 16, 1 << 10
	// missing is the TTL of a key or field that does not exist.
	missing = -2
)

// Read is a cacheable command.
type Read struct {
	// Name is in lower case. Args start with the command.
	Name       string
	Args, Keys [][]byte
	// FieldsExpire is set if the server gives hash fields TTLs of their own, as from Redis 7.4.
	FieldsExpire bool
	// Mark appends what must precede each request.
	Mark func(dst []byte) []byte
}

// namedFields returns the hash fields that the read names.
func (r Read) namedFields() [][]byte {
	switch {
	case !r.FieldsExpire:
	case r.Name == "hget", r.Name == "hmget", r.Name == "hexists", r.Name == "hstrlen":
		return r.Args[2:]
	case r.Name == "hexpiretime", r.Name == "hpexpiretime":
		return r.Args[min(len(r.Args), 4):]
	}
	return nil
}

// seesEveryField reports whether any field's expiry can change the reply. A hash goes with its last field.
func (r Read) seesEveryField() bool {
	return r.FieldsExpire && slices.Contains([]string{"hgetall", "hkeys", "hvals", "hlen", "exists", "type", "expiretime", "pexpiretime"}, r.Name)
}

func (r Read) appendFieldTTLs(dst, key []byte, fields [][]byte) []byte {
	head := [][]byte{[]byte("HPTTL"), key, []byte("FIELDS"), strconv.AppendInt(nil, int64(len(fields)), 10)}
	return wire.AppendCommand(r.Mark(dst), append(head, fields...)...)
}

// Probe gathers the TTLs for one read. The zero value has found none.
type Probe struct {
	// TTL is the shortest, if Capped is set.
	TTL    time.Duration
	Capped bool
	// Unknown is set if Redis would not tell one.
	Unknown bool

	// The replies that are still to come: TTLs, then the encoding of each key.
	ttls, encodings int
	// hashes are the keys that may have fields with TTLs, counted from the last key.
	hashes []int
}

// Append appends the requests that go just before the read, on the same connection.
func (p *Probe) Append(dst []byte, r Read) []byte {
	dst = p.appendTTLs(dst, r)
	if r.seesEveryField() {
		for _, key := range r.Keys {
			dst = wire.AppendCommand(r.Mark(dst), []byte("OBJECT"), []byte("ENCODING"), key)
		}
		p.encodings = len(r.Keys)
	}
	return dst
}

func (p *Probe) appendTTLs(dst []byte, r Read) []byte {
	for _, key := range r.Keys {
		dst = wire.AppendCommand(r.Mark(dst), []byte("PTTL"), key)
	}
	p.ttls = len(r.Keys)
	if fields := r.namedFields(); len(fields) > 0 {
		dst = r.appendFieldTTLs(dst, r.Keys[0], fields)
		p.ttls++
	}
	return dst
}

// Pending is how many replies Note is still owed.
func (p *Probe) Pending() int { return p.ttls + p.encodings }

// Note takes the next of those replies.
func (p *Probe) Note(raw []byte) {
	reply, _ := wire.Parse(raw) // a zero value is no TTL
	if p.ttls > 0 {
		p.ttls--
		p.noteTTLs(reply, false)
		return
	}
	// A small hash changes its encoding with the first TTL, so most need no more asking.
	p.encodings--
	if encoding := string(reply.Text); reply.IsError() || encoding == "listpackex" || encoding == "hashtable" {
		p.hashes = append(p.hashes, p.encodings)
	}
}

// noteTTLs takes a TTL or a list of them. If late, they were asked for after the
// read, and what is missing may have expired in between.
func (p *Probe) noteTTLs(reply wire.Value, late bool) {
	switch milliseconds := reply.Int(); {
	case reply.Kind == '*':
		for _, item := range reply.Items {
			p.noteTTLs(item, late)
		}
	case reply.Kind != ':':
		p.Unknown = true
	case milliseconds >= 0:
		p.limit(time.Duration(min(milliseconds, engine.Forever.Milliseconds())) * time.Millisecond)
	case milliseconds == missing && late:
		p.limit(0)
	}
}

func (p *Probe) limit(ttl time.Duration) {
	if !p.Capped || ttl < p.TTL {
		p.TTL, p.Capped = ttl, true
	}
}

// Incomplete reports whether Complete has anything to ask.
func (p *Probe) Incomplete() bool { return p.Unknown || len(p.hashes) > 0 }

// Ask sends count requests under the proxy's own account.
type Ask func(requests []byte, count int) ([]wire.Value, error)

// Complete asks, once the read has had its reply, for what the client's user was
// refused, and for the TTLs of fields that the read did not name.
func (p *Probe) Complete(r Read, raw []byte, ask Ask) {
	reply, _ := wire.Parse(raw)
	if p.Unknown {
		requests := p.appendTTLs(nil, r)
		ttls, err := ask(requests, p.ttls)
		p.ttls, p.Unknown = 0, err != nil
		for _, ttl := range ttls {
			p.noteTTLs(ttl, !reply.Null)
		}
	}
	for _, fromLast := range p.hashes {
		p.Unknown = p.Unknown || p.askEveryField(r, r.Keys[len(r.Keys)-1-fromLast], reply, ask) != nil
	}
}

var errTooManyFields = errors.New("the hash has too many fields")

func (p *Probe) askEveryField(r Read, key []byte, reply wire.Value, ask Ask) error {
	one := func(request []byte) (wire.Value, error) {
		replies, err := ask(request, 1)
		if err != nil {
			return wire.Value{}, err
		}
		return replies[0], replies[0].Err()
	}
	// seen is how many fields the read found, or -1 if it does not say.
	seen, most := -1, maxFieldsUnread
	switch r.Name {
	case "hgetall":
		seen, most = len(reply.Items)/2, maxFieldsRead
	case "hkeys", "hvals":
		seen, most = len(reply.Items), maxFieldsRead
	case "hlen":
		seen = int(reply.Int())
	}
	size, err := one(wire.AppendCommand(r.Mark(nil), []byte("HLEN"), key))
	switch {
	case bytes.HasPrefix(size.Raw, []byte("-WRONGTYPE")) && seen < 0, seen == 0:
		return nil
	case err != nil:
		return err
	case size.Int() > int64(most):
		return errTooManyFields
	}
	names, err := one(wire.AppendCommand(r.Mark(nil), []byte("HKEYS"), key))
	if err != nil {
		return err
	}
	if len(names.Items) == 0 || seen >= 0 && len(names.Items) != seen {
		p.limit(0) // a field has expired since the read
		return nil
	}
	fields := make([][]byte, len(names.Items))
	for i, name := range names.Items {
		fields[i] = name.Text
	}
	ttls, err := one(r.appendFieldTTLs(nil, key, fields))
	p.noteTTLs(ttls, true)
	if p.Unknown {
		return cmp.Or(err, wire.ErrBadReply)
	}
	return nil
}

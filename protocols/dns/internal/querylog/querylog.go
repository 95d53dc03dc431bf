// Package querylog describes clients' queries for others to read: as lines of JSON, and as dnstap messages.
// Nothing here allocates if the buffer has room.
package querylog

import (
	"net/netip"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Event is a query and, once it has been answered, what became of it.
type Event struct {
	Query *policy.Query
	// Arrived is when the query came.
	Arrived time.Time
	Took    time.Duration
	// Reply is the message that answers it, even if a rule keeps that from being sent.
	Reply   wire.Reply
	Outcome string
}

// AppendLine appends the event as one line of JSON.
func AppendLine(line []byte, e *Event) []byte {
	q := e.Query
	line = e.Arrived.UTC().AppendFormat(append(line, `{"time":"`...), "2006-01-02T15:04:05.000000Z")
	line = appendAddress(append(line, `","client":"`...), q.Client.Addr())
	line = append(append(line, `","transport":"`...), q.Transport.String()...)
	line = appendName(append(line, `","name":"`...), q.Name())
	if name, known := dns.TypeToString[q.Type]; known && q.Type != dns.TypeNone && q.Type != dns.TypeReserved {
		line = append(append(line, `","type":"`...), name...)
	} else {
		line = strconv.AppendUint(append(line, `","type":"TYPE`...), uint64(q.Type), 10)
	}
	line = append(append(line, `","rcode":"`...), packet.RcodeName(wire.FlagsOf(e.Reply).Rcode())...)
	line = append(append(line, `","outcome":"`...), e.Outcome...)
	line = strconv.AppendUint(append(line, `","ttl":`...), uint64(e.Reply.LeastTTL()), 10)
	sent := len(e.Reply)
	if q.Silent {
		sent = 0
	}
	line = strconv.AppendInt(append(line, `,"bytes":`...), int64(sent), 10)
	line = strconv.AppendFloat(append(line, `,"ms":`...), float64(e.Took.Microseconds())/1000, 'f', -1, 64)
	if q.Rule != "" {
		line = append(appendText(append(line, `,"rule":"`...), q.Rule), '"')
	}
	return append(line, "}\n"...)
}

func appendAddress(line []byte, address netip.Addr) []byte {
	if !address.IsValid() {
		return line
	}
	return address.WithZone("").AppendTo(line)
}

// appendName writes each odd byte as a zone file does, \DDD, so that a client's name cannot forge a field or a line.
func appendName(line []byte, name wire.Name) []byte {
	if name.IsRoot() {
		return append(line, '.')
	}
	for ; !name.IsRoot(); name = name.Parent() {
		for _, c := range name[1 : 1+name[0]] {
			if c <= ' ' || c > '~' || c == '.' || c == '"' || c == '\\' {
				line = append(line, '\\', '\\', '0'+c/100, '0'+c/10%10, '0'+c%10)
			} else {
				line = append(line, c)
			}
		}
		line = append(line, '.')
	}
	return line
}

func appendText(line []byte, text string) []byte {
	const hex = "0123456789abcdef"
	for _, r := range text {
		if r < ' ' || r == '"' || r == '\\' {
			line = append(line, '\\', 'u', '0', '0', hex[r>>4], hex[r&15])
		} else {
			line = utf8.AppendRune(line, r)
		}
	}
	return line
}

package dns

import (
	"context"
	"strings"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/lib"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Query is the server's side of hearth.dns. It is nil if there is no server.
func Query(server *dns.Server) lib.DNSQuery {
	if server == nil {
		return nil
	}
	return func(L *glua.LState) func(context.Context) (engine.Value, error) {
		question := wire.Question{Name: CheckName(L, "dns.query", L.Get(1)), Type: mdns.TypeA, Class: mdns.ClassINET}
		if L.Get(2) != glua.LNil {
			question.Type = CheckType(L, "dns.query", L.Get(2))
		}
		return func(ctx context.Context) (engine.Value, error) {
			reply, err := server.Query(ctx, question)
			var message mdns.Msg
			if err == nil {
				err = message.Unpack(reply)
			}
			return DescribeReply(&message), err
		}
	}
}

// DescribeReply returns the rcode and the records of a reply, in the form that a hook's res has.
func DescribeReply(message *mdns.Msg) engine.Value {
	records := make([]engine.Value, len(message.Answer))
	for i, rr := range message.Answer {
		header := rr.Header()
		columns := strings.SplitN(rr.String(), "\t", 5)
		records[i] = engine.Record(
			core.Field("name", engine.Text(header.Name)), core.Field("type", engine.Text(mdns.Type(header.Rrtype).String())),
			core.Field("ttl", engine.Number(header.Ttl)), core.Field("data", engine.Text(columns[len(columns)-1])))
	}
	return engine.Record(core.Field("rcode", engine.Text(mdns.RcodeToString[message.Rcode])), core.Field("records", engine.List(records...)))
}

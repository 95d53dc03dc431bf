package cachekey

import (
	"testing"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

func FuzzKey(f *testing.F) {
	f.Add("default", "get", "k", uint16(3))
	f.Fuzz(func(t *testing.T, user, name, argument string, db uint16) {
		Parse([]byte(argument))
		in := Scope{Upstream: 7, Protocol: 3, DB: int(db), User: user}
		q, valid := Parse(in.Append(nil, wire.AppendCommand(nil, name, argument), len(name)))
		if !valid || q.Scope != in || len(q.Args[0]) != len(name) || string(q.Args[1]) != argument {
			t.Fatalf("got %+v", q)
		}
	})
}

package clientlist

import (
	"bytes"
	"net"
	"testing"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Whatever the arguments, the reply is one value, and the caller is never closed behind its back.
func FuzzArguments(f *testing.F) {
	for _, words := range []string{"ID", "ID 7 8", "TYPE pubsub", "127.0.0.1:1", "USER ann SKIPME no MAXAGE 5", "LADDR /run/s:0"} {
		f.Add(words)
	}
	f.Fuzz(func(t *testing.T, words string) {
		var list List
		socket := &net.UnixAddr{Name: "/run/s"}
		caller := &Client{Local: socket, Remote: socket, Kill: func() { t.Error("the caller was closed before its reply") }}
		caller.SetDetails(Details{ID: 7, User: "ann"})
		list.Add(caller)
		args := bytes.Fields([]byte("CLIENT ANY " + words))
		Concerns(args)
		killed, _ := list.Kill(args, caller, 0)
		for _, reply := range [][]byte{list.Format(args, 3, 0), killed} {
			if value, err := wire.Parse(reply); err != nil || len(value.Raw) != len(reply) {
				t.Errorf("%q is not one value", reply)
			}
		}
	})
}

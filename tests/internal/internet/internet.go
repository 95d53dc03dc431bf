// Package internet serves a hierarchy of zones for a test, from one nsd behind a relay at each address.
// It needs harness.InNamespace, because it adds those addresses to loopback.
package internet

import (
	"fmt"
	"os/exec"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
)

// Script is given each reply to change. It returns false to send none.
type Script = func(query, reply *dns.Msg, tcp bool) bool

// Internet is a hierarchy that is being served.
type Internet struct {
	*hierarchy.Hierarchy
	// Relays are in the order of Addresses.
	Relays []*hierarchy.Relay
}

// Start asks scriptAt for the script of each server, which may be nil.
func Start(t testing.TB, zones []hierarchy.Zone, scriptAt func(address string) Script) *Internet {
	t.Helper()
	for _, program := range []string{"ldns-signzone", "ip"} {
		harness.Need(t, program)
	}
	h, err := hierarchy.Write(harness.TempDir(t), zones)
	assert.NoError(t, err)
	assert.NoError(t, h.AddAddresses())
	in := &Internet{Hierarchy: h}
	for _, address := range h.Addresses {
		port := harness.Port(t)
		config, err := h.NSD(address, fmt.Sprint("127.0.0.1@", port))
		assert.NoError(t, err)
		Await(t, harness.Spawn(t, exec.Command(harness.Need(t, "nsd"), "-d", "-c", config)), port)
		relay := &hierarchy.Relay{Script: scriptAt(address)}
		assert.NoError(t, relay.Start(address, harness.Addr(port)))
		t.Cleanup(relay.Stop)
		in.Relays = append(in.Relays, relay)
	}
	return in
}

// Await waits until a DNS server answers on a loopback port.
func Await(t testing.TB, process *harness.Process, port int) {
	t.Helper()
	harness.Eventually(t, "the server answers", func() bool {
		if process.Exited() {
			t.Fatal(process.Log())
		}
		_, _, err := (&dns.Client{Timeout: time.Second}).Exchange(new(dns.Msg).SetQuestion("localhost.", dns.TypeA), harness.Addr(port))
		return err == nil
	})
}

// Queries is how many all the servers have had.
func (in *Internet) Queries() (total int64) {
	for _, relay := range in.Relays {
		total += relay.Queries.Load()
	}
	return total
}

package demo

import (
	"time"

	"github.com/hearthcache/hearth/protocols/dns"
)

// UseHierarchy has the server resolve through a root and a few zones in its own memory, never the internet.
func UseHierarchy(server *dns.Server) error {
	const roundTrip = 10 * time.Millisecond
	return server.UseSample([]dns.SampleZone{
		{Name: ".", Server: "192.0.2.1"},
		{Name: "example.", Server: "192.0.2.2"},
		{Name: "signed.example.", Server: "192.0.2.3", Records: "www 300 A 198.51.100.3\n*.apps 300 CNAME www"},
		{Name: "unsigned.example.", Server: "192.0.2.4", Records: "www 300 A 198.51.100.4", Unsigned: true},
		{Name: "expired.example.", Server: "192.0.2.5", Records: "www 300 A 198.51.100.5", Expired: true},
	}, roundTrip)
}

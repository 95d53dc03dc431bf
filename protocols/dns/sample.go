package dns

import (
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/simnet"
)

// SampleZone is a zone of the hierarchy that UseSample makes. Its SOA, its servers'
// records and its delegation are made up.
type SampleZone struct {
	// Name has its final dot. Server is the address at which it seems to be served.
	Name, Server string
	// Records are as in a zone file.
	Records string
	// An Expired zone is signed, but its signatures have run out.
	Unsigned, Expired bool
}

// UseSample makes the server iterate through zones in its own memory, of which the first is
// the root, instead of the network. Their root's address and key replace those of any config.
// It must be called before Configure. Each exchange takes latency.
func (s *Server) UseSample(zones []SampleZone, latency time.Duration) error {
	now, specs := s.clock.Wall(), make([]*simnet.Zone, len(zones))
	for i, z := range zones {
		specs[i] = &simnet.Zone{Name: z.Name, Servers: []string{z.Server}, Records: z.Records}
		if z.Expired {
			specs[i].Signer = &authority.Signer{From: now.AddDate(0, -1, 0), Until: now.AddDate(0, 0, -1)}
		} else if !z.Unsigned {
			specs[i].Signer = &authority.Signer{}
		}
	}
	network, sample := &simnet.Network{Latency: latency}, &ResolverSettings{}
	if err := network.Build(specs, now); err != nil {
		return err
	}
	s.configuring.Lock()
	defer s.configuring.Unlock()
	s.sample = sample
	return network.Configure(sample, specs[0])
}

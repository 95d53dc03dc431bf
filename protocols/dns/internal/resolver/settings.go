package resolver

import (
	"net/netip"
	"time"

	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Mode says which glue is believed, under Knot's names.
type Mode uint8

// The modes.
const (
	// Normal takes glue from within the zone that refers.
	Normal Mode = iota
	// Strict takes it only from within the zone referred to, and asks anew for each CNAME's target.
	Strict
	// Permissive takes any.
	Permissive
)

func (m Mode) String() string { return [...]string{"normal", "strict", "permissive"}[m] }

// Settings do not change once they are in use.
type Settings struct {
	// Hints are the root's servers. If there are none, the internet's are used.
	Hints  []netip.AddrPort
	Mode   Mode
	Tuning policy.Tuning
	// Timeout bounds a request with all its sub-queries.
	Timeout time.Duration
	// Own are the addresses on whose port 53 this server listens.
	Own     []netip.Addr
	Prefill Prefill
	// Network is nil for real sockets.
	Network Network

	Validate bool
	Anchors  []AnchorSource
	// Insecure are the negative anchors.
	Insecure []wire.Name
	Rollover anchors.Rollover
	// OverrideTime, if not 0, is the Unix time that start-up is taken for.
	OverrideTime int64
	// Aggressive makes answers from the NSEC and NSEC3 records of earlier ones.
	Aggressive bool

	// These are Knot's modules priming, ta_update, ta_sentinel, ta_signal_query, detect_time_skew and bogus_log.
	Priming, UpdateAnchors, Sentinel, SignalKeys, DetectSkew, LogBogus bool

	// The rest is filled in from the server's config. Iterates says that some rule may send queries to the root.
	Iterates bool
	Upstream upstream.Settings
	MaxTTL   uint32
}

// AnchorSource is a trust anchor as it was configured.
type AnchorSource struct {
	Anchor *anchors.Anchor
	// File, if set, keeps the anchor as it follows its zone, and replaces Anchor if it exists.
	File string
}

// Prefill says where a copy of the root zone comes from (RFC 8806).
type Prefill struct {
	// URL is empty for none.
	URL      string
	TLS      tlsclient.Setup
	Interval time.Duration
	// Dir keeps the copy, also for the next start.
	Dir string
}

// DefaultSettings neither iterate nor validate, but have all else as Knot has.
func DefaultSettings() Settings {
	return Settings{
		Timeout: 10 * time.Second, Anchors: []AnchorSource{{Anchor: anchors.Root()}}, Rollover: anchors.DefaultRollover(), Aggressive: true,
		Priming: true, UpdateAnchors: true, Sentinel: true, SignalKeys: true, DetectSkew: true,
	}
}

package dns

import (
	"net/netip"

	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
)

// The parts of the resolver that a config names.
type (
	// ResolverSettings say how names are resolved from the root, and how answers are validated.
	ResolverSettings = resolver.Settings
	// GlueMode says which glue is believed.
	GlueMode = resolver.Mode
	// TrustAnchor is the keys of one zone.
	TrustAnchor = anchors.Anchor
	// AnchorSource is a trust anchor, and the file that keeps it up to date.
	AnchorSource = resolver.AnchorSource
	// ValidationFailure counts the times that a question has failed validation.
	ValidationFailure = resolver.Failure
)

// ParseTrustAnchor reads the DS and DNSKEY records of one zone.
func ParseTrustAnchor(text string) (*TrustAnchor, error) { return anchors.Parse(text) }

// ReadTrustAnchor is ParseTrustAnchor for a file.
func ReadTrustAnchor(path string) (*TrustAnchor, error) { return anchors.Read(path) }

// ReadRootHints returns the addresses in a zone file such as root.hints, by the name of their server.
func ReadRootHints(path string) (map[string][]netip.AddrPort, error) { return resolver.ReadHints(path) }

// InternetRootHints is ReadRootHints for the hints that are built in.
func InternetRootHints() map[string][]netip.AddrPort { return resolver.InternetHints() }

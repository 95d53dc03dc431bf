package anchors

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Point is a zone at which a chain of trust begins.
type Point struct {
	Zone    wire.Name
	Trusted []dnssec.DS
}

// Set holds the trust points by zone. A negative anchor (RFC 7646) is a nil Point.
type Set map[string]*Point

// NewSet lets an anchor win over a negative anchor of the same name.
func NewSet(anchors []*Anchor, insecure []wire.Name) Set {
	s := Set{}
	for _, name := range insecure {
		s[string(name)] = nil
	}
	for _, a := range anchors {
		if !a.Deleted() {
			s[string(a.Zone)] = &Point{Zone: a.Zone, Trusted: a.Trusted()}
		}
	}
	return s
}

// Closest returns the nearest trust point at or above a name, or nil if the name is not validated.
func (s Set) Closest(name wire.Name) *Point {
	for ; ; name = name.Parent() {
		if point, found := s[string(name)]; found || name.IsRoot() {
			return point
		}
	}
}

// Decides reports whether there is an anchor, negative or not, at or above a name.
func (s Set) Decides(name wire.Name) bool {
	for ; ; name = name.Parent() {
		if _, found := s[string(name)]; found || name.IsRoot() {
			return found
		}
	}
}

// Identity is equal for sets that trust the same, in any process.
func (s Set) Identity() string {
	var text strings.Builder
	for _, zone := range slices.Sorted(maps.Keys(s)) {
		var digests []string
		if point := s[zone]; point != nil {
			digests = append(digests, "")
			for _, d := range point.Trusted {
				digests = append(digests, string(d))
			}
		}
		slices.Sort(digests)
		fmt.Fprintf(&text, "%q %q\n", zone, slices.Compact(digests))
	}
	return text.String()
}

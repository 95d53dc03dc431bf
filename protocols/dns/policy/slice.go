package policy

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

type sliced struct {
	seed    uint64
	actions []Action
}

// Slice matches every query, and gives all the names of a registered domain, such as
// example.co.uk, to the same action. The seed decides which. There must be at least one.
func Slice(seed uint64, actions []Action) Rule { return &sliced{seed, actions} }

func (s *sliced) Match(q *Query) Action {
	var buffer [8 + wire.MaxName]byte
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(buffer[:0], s.seed), registeredDomain(q.Name())...))
	return s.actions[binary.BigEndian.Uint64(sum[:])%uint64(len(s.actions))]
}

func (s *sliced) Reach() Reach {
	reach := Reach{ForwardsAll: true}
	for _, action := range s.actions {
		one := All(action).Reach()
		reach = Reach{MayForward: reach.MayForward || one.MayForward, ForwardsAll: reach.ForwardsAll && one.ForwardsAll, SeesClient: reach.SeesClient || one.SeesClient}
	}
	return reach
}

// registeredDomain returns the name's public suffix and one label more, if it has that many.
func registeredDomain(name wire.Name) wire.Name {
	if name.IsRoot() {
		return name
	}
	var buffer [wire.MaxName]byte
	text := buffer[:0]
	for rest := name; !rest.IsRoot(); rest = rest.Parent() {
		text = append(append(text, rest[1:1+rest[0]]...), '.')
	}
	suffix, _ := publicsuffix.PublicSuffix(string(text[:len(text)-1]))
	for extra := name.Depth() - strings.Count(suffix, ".") - 2; extra > 0; extra-- {
		name = name.Parent()
	}
	return name
}

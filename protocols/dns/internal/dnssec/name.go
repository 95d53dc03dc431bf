package dnssec

import (
	"bytes"
	"cmp"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const maxLabels = wire.MaxName / 2

// Compare orders names canonically: by their labels, from the last (RFC 4034, 6.1).
func Compare(a, b wire.Name) int {
	var bufferA, bufferB [maxLabels]uint8
	startsA, startsB := labelStarts(bufferA[:0], a), labelStarts(bufferB[:0], b)
	for i, j := len(startsA)-1, len(startsB)-1; i >= 0 && j >= 0; i, j = i-1, j-1 {
		if order := bytes.Compare(FirstLabel(a[startsA[i]:]), FirstLabel(b[startsB[j]:])); order != 0 {
			return order
		}
	}
	return cmp.Compare(len(startsA), len(startsB))
}

func labelStarts(starts []uint8, name wire.Name) []uint8 {
	for rest := name; !rest.IsRoot(); rest = rest.Parent() {
		starts = append(starts, uint8(len(name)-len(rest)))
	}
	return starts
}

// FirstLabel returns the leftmost label, which is empty for the root.
func FirstLabel(name wire.Name) []byte { return name[1 : 1+int(name[0])] }

// Ancestor returns the last depth labels of a name.
func Ancestor(name wire.Name, depth int) wire.Name {
	for extra := name.Depth() - depth; extra > 0; extra-- {
		name = name.Parent()
	}
	return name
}

// Below reports whether the name lies under zone and is not zone itself.
func Below(name, zone wire.Name) bool { return len(name) > len(zone) && name.Within(zone) }

// WildcardOf returns the wildcard directly under a name.
func WildcardOf(name wire.Name) wire.Name { return append(wire.Name("\x01*"), name...) }

func commonAncestor(a, b wire.Name) wire.Name {
	for !b.Within(a) {
		a = a.Parent()
	}
	return a
}

package remap

import (
	"iter"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// index files rules by a text that the start, or the end, of a request's must be equal to. A
// search costs one look for each length of text, however many rules there are.
type index struct {
	byText  map[string][]*Rule // each list in file order
	lengths []int              // ascending
}

func (x *index) add(text string, r *Rule) {
	if x.byText == nil {
		x.byText = map[string][]*Rule{}
	}
	x.byText[text] = append(x.byText[text], r)
	if at, listed := slices.BinarySearch(x.lengths, len(text)); !listed {
		x.lengths = slices.Insert(x.lengths, at, len(text))
	}
}

// candidates visits the lists whose text starts subject or, with fromEnd, ends it.
func (x *index) candidates(subject string, fromEnd bool) iter.Seq[[]*Rule] {
	return func(yield func([]*Rule) bool) {
		for _, length := range x.lengths {
			if length > len(subject) {
				return
			}
			text := subject[:length]
			if fromEnd {
				text = subject[len(subject)-length:]
			}
			if !yield(x.byText[text]) {
				return
			}
		}
	}
}

// fixedEnding returns text that ends every host that a pattern matches. It may be empty.
func fixedEnding(pattern *regexp.Regexp) string {
	tree, err := syntax.Parse(pattern.String(), syntax.Perl)
	if err != nil {
		return ""
	}
	ending, _ := literalEnding(tree)
	return ending
}

// literalEnding also reports whether the ending is all that the pattern matches.
func literalEnding(tree *syntax.Regexp) (ending string, whole bool) {
	switch tree.Op {
	case syntax.OpLiteral:
		text := strings.ToLower(string(tree.Rune))
		if validHost(text) {
			return text, true
		}
		return "", false
	case syntax.OpBeginText, syntax.OpEndText, syntax.OpEmptyMatch:
		return "", true
	case syntax.OpCapture, syntax.OpConcat:
		for _, sub := range slices.Backward(tree.Sub) {
			part, whole := literalEnding(sub)
			if ending = part + ending; !whole {
				return ending, false
			}
		}
		return ending, true
	default:
		return "", false
	}
}

package remap

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// checkCaptures checks the $0 to $9 in a target's host. If requests go there, the
// client must not be able to choose the domain, which would make an open proxy.
func checkCaptures(pattern *regexp.Regexp, host string, forwards bool) error {
	tree, err := syntax.Parse(pattern.String(), syntax.Perl)
	if err != nil {
		return err
	}
	anchored := !forwards
	for _, part := range slices.Backward(strings.Split(host, "$")[1:]) {
		if part == "" || part[0] < '0' || part[0] > '9' {
			return errors.New("has a $ that no digit follows")
		}
		group := int(part[0] - '0')
		if group > pattern.NumSubexp() {
			return fmt.Errorf("uses $%d, but FROM has %d groups", group, pattern.NumSubexp())
		}
		if anchored = anchored || strings.Contains(strings.TrimSuffix(part, "."), "."); anchored {
			continue
		}
		open, closed := ending(findGroup(tree, group))
		if anchored = closed; open {
			return fmt.Errorf("would let clients reach any host; put a fixed domain after $%d, or keep dots out of that group", group)
		}
	}
	return nil
}

func findGroup(tree *syntax.Regexp, group int) *syntax.Regexp {
	if group == 0 || tree.Op == syntax.OpCapture && tree.Cap == group {
		return tree
	}
	for _, sub := range tree.Sub {
		if found := findGroup(sub, group); found != nil {
			return found
		}
	}
	return nil
}

// ending reads a pattern from its end. It is open if a free choice of dotted text
// comes first, and closed if a fixed domain does.
func ending(tree *syntax.Regexp) (open, closed bool) {
	if tree == nil {
		return false, false
	}
	switch tree.Op {
	case syntax.OpLiteral:
		return false, slices.Contains(tree.Rune[:len(tree.Rune)-1], '.')
	case syntax.OpCapture:
		return ending(tree.Sub[0])
	case syntax.OpConcat:
		for _, sub := range slices.Backward(tree.Sub) {
			if open, closed = ending(sub); open || closed {
				break
			}
		}
		return open, closed
	case syntax.OpAlternate:
		closed = true
		for _, sub := range tree.Sub {
			subOpen, subClosed := ending(sub)
			open, closed = open || subOpen, closed && subClosed
		}
		return open, closed
	case syntax.OpStar, syntax.OpPlus, syntax.OpRepeat:
		return matchesDot(tree), false
	default:
		return slices.ContainsFunc(tree.Sub, func(sub *syntax.Regexp) bool {
			subOpen, _ := ending(sub)
			return subOpen
		}), false
	}
}

func matchesDot(tree *syntax.Regexp) bool {
	switch tree.Op {
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		return true
	case syntax.OpLiteral:
		return slices.Contains(tree.Rune, '.')
	case syntax.OpCharClass:
		for span := range slices.Chunk(tree.Rune, 2) {
			if span[0] <= '.' && '.' <= span[1] {
				return true
			}
		}
		return false
	default:
		return slices.ContainsFunc(tree.Sub, matchesDot)
	}
}

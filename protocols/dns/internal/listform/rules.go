package listform

import (
	"bytes"
	"errors"
	"fmt"
)

// adBlockRule reads ||name^ and its kin. A rule for a part of a site, or only for
// some pages, clients or types, is ignored: blocking the whole name would do more than it says.
func (r *Reader) adBlockRule(line []byte) error {
	item := Item{Exact: true, Below: true}
	rule, excepts := bytes.CutPrefix(withoutComment(line), []byte("@@"))
	rule, modifiers, _ := bytes.Cut(rule, []byte("$"))
	if excepts {
		item.Kind = Except
	}
	for modifier := range bytes.SplitSeq(bytes.ToLower(modifiers), []byte(",")) {
		switch string(modifier) {
		case "", "all":
		case "badfilter":
			item.Cancel = true
		case "important":
			if item.Kind = BlockImportant; excepts {
				item.Kind = ExceptImportant
			}
		default:
			return ErrIgnored
		}
	}
	switch {
	case starts(rule, "||*."):
		rule, item.Exact = rule[4:], false
	case starts(rule, "||"):
		rule = rule[2:]
	case starts(rule, "|"):
		rule, item.Below = rule[1:], false
	}
	name := bytes.TrimRight(rule, "^|")
	// Without its end mark, a rule such as ||ads. stands for the start of any name.
	if open := len(name) == len(rule); bytes.HasSuffix(name, []byte(".")) || open && !bytes.Contains(name, []byte(".")) || r.add(name, item) != nil {
		return ErrIgnored
	}
	return nil
}

// dnsmasqRule reads address=/name/ip, local=/name/ and server=/name/, each with one name or more.
func (r *Reader) dnsmasqRule(line []byte) (err error) {
	option, value, _ := bytes.Cut(withoutComment(line), []byte("="))
	last := bytes.LastIndexByte(value, '/')
	if last < 1 || value[0] != '/' {
		return fmt.Errorf("%.100q names no domain between slashes", line)
	}
	kind := Block
	if server := value[last+1:]; !starts(option, "address") && string(server) == "#" {
		kind = Unblock
	} else if !starts(option, "address") && len(server) > 0 {
		return errors.New("the line forwards a domain, which is for policy.FORWARD to do")
	}
	for name := range bytes.SplitSeq(value[1:last], []byte("/")) {
		name, onlyBelow := bytes.CutPrefix(name, []byte("*."))
		if failure := r.add(bytes.TrimPrefix(name, []byte(".")), Item{Exact: !onlyBelow, Below: true, Kind: kind}); failure != nil {
			err = failure
		}
	}
	return err
}

// unboundRule reads local-zone: "name" type, and local-data: "name A ip".
func (r *Reader) unboundRule(line []byte) error {
	option, value, _ := bytes.Cut(withoutComment(line), []byte(":"))
	if starts(option, "server") { // the clause's heading, which a rule may follow
		if option, value, _ = bytes.Cut(bytes.TrimSpace(value), []byte(":")); !starts(option, "local-zone", "local-data") {
			return ErrIgnored
		}
	}
	name, value := firstWord(value)
	kind, _ := firstWord(value)
	if len(kind) == 0 {
		return fmt.Errorf("%.100q lacks a name or a type", line)
	}
	if starts(option, "local-data") {
		return r.add(name, Item{Exact: true})
	}
	switch string(kind) {
	case "deny", "refuse", "static", "redirect", "inform_deny", "inform_redirect",
		"always_deny", "always_refuse", "always_nxdomain", "always_nodata", "always_null":
		return r.add(name, Item{Exact: true, Below: true})
	case "transparent", "typetransparent", "always_transparent", "inform", "nodefault":
		return r.add(name, Item{Exact: true, Below: true, Kind: Unblock})
	}
	return fmt.Errorf("the zone type %.100q is not supported", kind)
}

// firstWord takes quotes for spaces.
func firstWord(text []byte) (word, rest []byte) {
	const spaces = " \t\"'"
	text = bytes.TrimLeft(text, spaces)
	if end := bytes.IndexAny(text, spaces); end >= 0 {
		return text[:end], text[end:]
	}
	return text, nil
}

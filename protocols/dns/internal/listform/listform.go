// Package listform reads the lines of blocklists in the forms that people download:
// hosts files, plain and wildcard domains, and the rules of AdBlock, dnsmasq and Unbound.
// Each line shows its own form, so lists that have been joined work too.
package listform

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Kind is what a line says of a name.
type Kind uint8

// The kinds. Each from Except on overrules those before it wherever it matches.
const (
	Block Kind = iota
	// Unblock overrules only a Block of a name further up.
	Unblock
	Except
	BlockImportant
	ExceptImportant
)

// Item is one name of a list. Its Name is valid until the next one.
type Item struct {
	Name wire.Name
	// Exact and Below say whether the name itself, and those under it, are meant.
	Exact, Below bool
	Kind         Kind
	// Cancel takes back the same item, wherever in the list that stands.
	Cancel bool
}

// ErrIgnored marks a line that is in order but names nothing that DNS can block, such as a comment.
var ErrIgnored = errors.New("the line has nothing to block")

// Reader turns lines into items.
type Reader struct {
	Add func(Item)
	// Subdomains makes plain names and those of hosts files cover the names under them.
	Subdomains bool

	// adBlock is set once the list has shown that form, in which any text is a valid rule for browsers.
	adBlock bool
	name    wire.Name
}

func starts(text []byte, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(p string) bool { return len(text) >= len(p) && bytes.EqualFold(text[:len(p)], []byte(p)) })
}

// IsComment is true of a line that is empty or a comment in any of the forms.
func IsComment(line []byte) bool {
	line = bytes.TrimSpace(line)
	return len(line) == 0 || line[0] == '#' || line[0] == '!' || line[0] == ';' || starts(line, "//")
}

// IsZone reports whether the first line that is no comment belongs to a zone file.
func IsZone(line []byte) bool {
	if line = bytes.TrimSpace(line); starts(line, "$TTL", "$ORIGIN") {
		return true
	}
	words := bytes.Fields(withoutComment(line))
	return len(words) > 2 && !starts(line, "local-") && !isAddress(words[0]) && slices.ContainsFunc(words[1:], func(word []byte) bool {
		return slices.ContainsFunc([]string{"SOA", "NS", "CNAME", "A", "AAAA"}, func(rtype string) bool { return bytes.EqualFold(word, []byte(rtype)) })
	})
}

// IsPage reports whether the first line that is no comment is HTML, XML or JSON, as error pages are.
func IsPage(line []byte) bool { return starts(bytes.TrimSpace(line), "<", "{") }

// Line adds the items of a line.
func (r *Reader) Line(line []byte) error {
	if line = bytes.TrimSpace(line); IsComment(line) {
		return ErrIgnored
	}
	switch {
	case line[0] == '|' || starts(line, "@@", "[Adblock", "[AdGuard", "[uBlock"):
		r.adBlock = true
		return r.adBlockRule(line)
	case starts(line, "address=", "server=", "local="):
		return r.dnsmasqRule(line)
	case starts(line, "local-zone:", "local-data:", "server:"):
		return r.unboundRule(line)
	}
	err := r.names(line)
	if err != nil && r.adBlock {
		return ErrIgnored
	}
	return err
}

// withoutComment cuts at a mark that starts a word.
func withoutComment(line []byte) []byte {
	for i := 1; i < len(line); i++ {
		if (line[i] == '#' || line[i] == ';' || line[i] == '!') && (line[i-1] == ' ' || line[i-1] == '\t') {
			return bytes.TrimSpace(line[:i])
		}
	}
	return line
}

func isAddress(word []byte) bool {
	if text := string(word); text == "0.0.0.0" || text == "127.0.0.1" || text == "0" {
		return true
	}
	if last := word[len(word)-1]; (last < '0' || last > '9') && bytes.IndexByte(word, ':') < 0 {
		return false
	}
	_, err := netip.ParseAddr(string(word))
	return err == nil
}

// names reads a line of a hosts file, or one plain or wildcard name.
func (r *Reader) names(line []byte) error {
	line = withoutComment(line)
	end := bytes.IndexAny(line, " \t")
	if end > 0 && isAddress(line[:end]) {
		return r.hosts(line[end:])
	}
	if mark := bytes.IndexAny(line, "#$"); mark >= 0 {
		// Taking the domain of a cosmetic rule for a name would block a whole site.
		if starts(line[mark:], "##", "#@", "#?", "#$", "#%", "$$", "$@$") {
			return ErrIgnored
		}
		if line[mark] == '#' {
			line = line[:mark]
		}
	}
	for _, wildcard := range []string{"*.", "."} {
		if name, cut := bytes.CutPrefix(line, []byte(wildcard)); cut && !r.adBlock {
			return r.add(name, Item{Exact: true, Below: true})
		}
	}
	// One word is likelier to be a server's complaint than a top-level domain.
	if end > 0 || !bytes.Contains(bytes.TrimSuffix(line, []byte(".")), []byte(".")) {
		return fmt.Errorf("%.100q is in none of the forms: hosts, domains, AdBlock, dnsmasq, Unbound", line)
	}
	return r.add(line, Item{Exact: true, Below: r.Subdomains})
}

// hosts leaves out the names with which such files begin, which are the machine's own.
func (r *Reader) hosts(names []byte) error {
	names, _, _ = bytes.Cut(names, []byte("#"))
	result := ErrIgnored
	for word := range bytes.FieldsSeq(names) {
		if bytes.IndexByte(word, '.') < 0 || bytes.EqualFold(word, []byte("localhost.localdomain")) || isAddress(word) {
			continue
		}
		name, wildcard := bytes.CutPrefix(word, []byte("*."))
		if err := r.add(name, Item{Exact: true, Below: r.Subdomains || wildcard}); err != nil || errors.Is(result, ErrIgnored) {
			result = err
		}
	}
	return result
}

func (r *Reader) add(text []byte, item Item) (err error) {
	if len(text) == 0 || string(text) == "." || isAddress(text) || slices.ContainsFunc(text, notInHostName) {
		return fmt.Errorf("%.100q is not a host name", text)
	}
	if item.Name, err = wire.AppendName(r.name[:0], text); err != nil {
		return err
	}
	if r.name = item.Name; !item.Name.IsRoot() {
		r.Add(item)
	}
	return nil
}

func notInHostName(c byte) bool {
	const notASCII = 0x80
	return c < notASCII && (c|0x20)-'a' > 'z'-'a' && c-'0' > 9 && c != '.' && c != '-' && c != '_'
}

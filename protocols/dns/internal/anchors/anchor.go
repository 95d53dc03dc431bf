// Package anchors holds DNSSEC trust anchors: their files, which of them applies to
// a name, and how they follow a zone's change of keys (RFC 5011).
package anchors

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	maxEntries  = 64
	maxFileSize = 1 << 20
)

// State is where a key stands in RFC 5011, 4.2.
type State uint8

// The states. Valid and Missing keys are trusted.
const (
	Valid State = iota
	Missing
	AddPend
	Revoked
	Removed
)

func (s State) String() string {
	return [...]string{"Valid", "Missing", "AddPend", "Revoked", "Removed"}[s]
}

// Entry is one key of an anchor.
type Entry struct {
	// Key is nil while only the DS is known. It never has the REVOKE bit.
	Key   dnssec.Key
	DS    dnssec.DS
	State State
	// Until ends the hold-down of a key that is AddPend or Revoked.
	Until time.Time
}

// Trusted reports whether the key may vouch for the zone's keys.
func (e Entry) Trusted() bool { return e.State <= Missing }

// Anchor is the keys of one zone. It never changes.
type Anchor struct {
	Zone    wire.Name
	Entries []Entry
}

// Root returns the root zone's keys of 2017 and 2024, as IANA publishes them.
func Root() *Anchor {
	anchor, err := Parse(`
. DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16`)
	if err != nil {
		panic(err)
	}
	return anchor
}

// Read reads a file of the form that Parse takes.
func Read(path string) (*Anchor, error) {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	anchor, err := Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return anchor, nil
}

// Parse reads the DS and DNSKEY records of one zone, with the states that Hearth,
// Knot Resolver or Unbound have noted in comments.
func Parse(text string) (*Anchor, error) {
	a := &Anchor{}
	// A pasted record is often indented, which in a zone file would mean that it has no owner.
	text = regexp.MustCompile(`(?m)^[ \t]+(\S*\.[ \t])`).ReplaceAllString(text, "$1")
	note := regexp.MustCompile(`(?i)(?:; *|\[ *)(Valid|Missing|AddPend|Start|Revoked|Removed)(?::(\d*)| *\])`)
	err := authority.Scan(text, ".", func(r packet.Record, comment string) error {
		if a.Zone != nil && !bytes.Equal(a.Zone, r.Owner) {
			return fmt.Errorf("it has records of both %s and %s, but an anchor is for one zone", a.Zone, r.Owner)
		}
		if len(a.Entries) == maxEntries {
			return fmt.Errorf("it has more than %d keys", maxEntries)
		}
		entry, err := newEntry(r, note.FindStringSubmatch(comment))
		a.Zone, a.Entries = r.Owner, append(a.Entries, entry)
		return err
	})
	if err == nil && len(a.Entries) == 0 {
		err = errors.New("it has no DS or DNSKEY record")
	}
	if err != nil {
		return nil, err
	}
	return a, nil
}

// newEntry is given the state and the time that the comment names, if it does.
func newEntry(r packet.Record, note []string) (e Entry, err error) {
	if note != nil {
		for e.State = Removed; e.State > Valid && !strings.EqualFold(e.State.String(), note[1]); {
			e.State--
		}
		if strings.EqualFold(note[1], "Start") {
			e.State = AddPend
		}
		if seconds, err := strconv.ParseInt(note[2], 10, 40); err == nil {
			e.Until = time.Unix(seconds, 0)
		}
	}
	switch key := dnssec.Key(r.Data); r.Type {
	case dns.TypeDS:
		if e.DS = r.Data; !e.DS.WellFormed() {
			return e, fmt.Errorf("the digest of DS %d has the wrong length", e.DS.Tag())
		}
	case dns.TypeDNSKEY:
		if key.Flags()&dns.ZONE == 0 {
			return e, fmt.Errorf("DNSKEY %d is not a zone key", key.Tag())
		}
		if key.Revoked() {
			e.State = max(e.State, Revoked)
		}
		e.Key = key.Unrevoked()
		e.DS = e.Key.DS(r.Owner)
	default:
		return e, fmt.Errorf("it has a record of type %s, but an anchor is DS or DNSKEY", dns.Type(r.Type))
	}
	return e, nil
}

// String returns the anchor as Parse and Knot Resolver read it.
func (a *Anchor) String() string {
	var text strings.Builder
	for _, e := range a.Entries {
		r, until := packet.Record{Type: dns.TypeDS, Data: e.DS}, ""
		if e.Key != nil {
			r = packet.Record{Type: dns.TypeDNSKEY, Data: e.Key}
		}
		if !e.Until.IsZero() {
			until = strconv.FormatInt(e.Until.Unix(), 10)
		}
		fmt.Fprintf(&text, "%s 3600 IN %s %s ; %s:%s ; KeyTag:%d\n", a.Zone, dns.Type(r.Type), r.Text(), e.State, until, e.DS.Tag())
	}
	return text.String()
}

// Trusted returns the digests of the keys that are trusted.
func (a *Anchor) Trusted() (digests []dnssec.DS) {
	for _, e := range a.Entries {
		if e.Trusted() {
			digests = append(digests, e.DS)
		}
	}
	return digests
}

// Usable reports whether some trusted key has a supported algorithm and digest.
func (a *Anchor) Usable() bool { return slices.ContainsFunc(a.Trusted(), dnssec.DS.Usable) }

// Deleted reports whether the zone has revoked every key that was trusted. The anchor
// then counts as never configured (RFC 5011, 5).
func (a *Anchor) Deleted() bool {
	return len(a.Trusted()) == 0 && slices.ContainsFunc(a.Entries, func(e Entry) bool { return e.State >= Revoked })
}

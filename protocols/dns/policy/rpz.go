package policy

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/listfile"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// RPZ is a rule that follows a response policy zone, with name triggers only.
type RPZ struct {
	*listSource
	block Action
}

// LoadRPZ reads a zone file, in which "CNAME ." stands for the block action.
// Lines that it cannot use are skipped and named in the warnings.
func LoadRPZ(path string, block Action, canned *Canned) (rule *RPZ, warnings []string, err error) {
	rule = &RPZ{block: block}
	rule.listSource = newListSource(rule, "policy.rpz", path)
	rule.read = func(path string) (*listContent, []string, error) { return readRPZ(path, block, canned) }
	warnings, err = rule.load()
	return rule, warnings, err
}

// Match implements Rule.
func (r *RPZ) Match(q *Query) Action { return r.content.Load().names.Match(q) }

// Reach implements Rule.
func (r *RPZ) Reach() Reach { return reachOf(r.block) }

func (r *RPZ) listsTarget(target *Query, _ wire.Name) bool { return r.Match(target) != nil }

func readRPZ(path string, block Action, canned *Canned) (*listContent, []string, error) {
	z := newRPZReader(block, canned)
	warnings, err := listfile.Read(path, z.line, z.end)
	return &listContent{names: *z.names, blocks: z.names.table.count}, warnings, err
}

// The first actions of a list's names.
const (
	blockID ActionID = iota + 1
	passID
)

// rpzReader turns the entries of a zone file into Names.
type rpzReader struct {
	scanner zoneScanner
	names   *Names
	// verbs are the actions that a CNAME's target stands for.
	verbs map[string]ActionID

	// apex is the owner of the SOA; until there is one, the origin stands in.
	origin, apex, owner wire.Name
	ttl                 uint32
	words               [][]byte
	// local has the records of triggers that have data of their own, and shared
	// the actions made of them, since lists often give all names the same address.
	local  map[ActionID][]wire.Record
	shared map[string]ActionID
}

func newRPZReader(block Action, canned *Canned) *rpzReader {
	const defaultTTL = 3600
	z := &rpzReader{names: NewNames(), origin: wire.Name{0}, ttl: defaultTTL, local: map[ActionID][]wire.Record{}, shared: map[string]ActionID{}}
	z.names.Register(block)
	z.names.Register(canned.Pass)
	z.verbs = map[string]ActionID{
		".": blockID, "rpz-passthru.": passID, "*.": z.names.Register(canned.noData),
		"rpz-drop.": z.names.Register(canned.Drop), "rpz-tcp-only.": z.names.Register(canned.Truncate),
	}
	return z
}

func (z *rpzReader) line(file *listfile.File, number int, line []byte) {
	complete, err := z.scanner.scan(number, line)
	if complete {
		z.words = z.scanner.words(z.words[:0])
		err = z.entry(z.words)
	}
	if complete || err != nil {
		file.Note(z.scanner.line, err)
	}
}

func (z *rpzReader) end(file *listfile.File) {
	if z.scanner.depth > 0 {
		file.Note(z.scanner.line, errors.New("a '(' is never closed"))
	}
}

func (z *rpzReader) entry(words [][]byte) (err error) {
	if words[0][0] == '$' {
		return z.directive(strings.ToUpper(string(words[0])), words[1:])
	}
	// An indented name before a known type is an owner, whatever the standard says.
	if !z.scanner.indented || len(words) > 2 && !startsRecord(words[0]) {
		if z.owner, err = z.absolute(z.owner[:0], words[0]); err != nil {
			return err
		}
		words = words[1:]
	}
	ttl := z.ttl
	for ; len(words) > 0 && (isDigit(words[0][0]) || bytes.EqualFold(words[0], []byte("IN"))); words = words[1:] {
		if isDigit(words[0][0]) {
			if ttl, err = parseTTL(words[0]); err != nil {
				return err
			}
		}
	}
	if len(words) < 2 || len(z.owner) == 0 {
		return errors.New("expected a name, a type and data, as in 'example.com CNAME .'")
	}
	return z.record(ttl, words)
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

func startsRecord(word []byte) bool {
	_, notTTL := parseTTL(word)
	_, notType := wire.ParseType(string(word))
	return notTTL == nil || notType == nil || bytes.EqualFold(word, []byte("IN"))
}

func (z *rpzReader) directive(name string, args [][]byte) error {
	if len(args) != 1 || name != "$TTL" && name != "$ORIGIN" {
		return fmt.Errorf("%.100s is not supported, only $ORIGIN name and $TTL seconds", name)
	}
	if name == "$TTL" {
		ttl, err := parseTTL(args[0])
		if err == nil {
			z.ttl = ttl
		}
		return err
	}
	origin, err := z.absolute(nil, args[0])
	if err == nil {
		z.origin = origin
	}
	return err
}

func (z *rpzReader) absolute(dst, word []byte) (wire.Name, error) {
	if string(word) == "@" {
		return append(dst, z.origin...), nil
	}
	name, err := wire.AppendName(dst, word)
	if err != nil || word[len(word)-1] == '.' {
		return name, err
	}
	if name = append(name[:len(name)-1], z.origin...); len(name) > wire.MaxName {
		return nil, fmt.Errorf("%.100q is too long for a domain name", word)
	}
	return name, nil
}

// record takes the type and the data of a record of the current owner.
func (z *rpzReader) record(ttl uint32, words [][]byte) error {
	apex := z.apex
	if apex == nil {
		apex = z.origin
	}
	is := func(rtype string) bool { return strings.EqualFold(string(words[0]), rtype) }
	switch {
	case is("SOA") && z.apex == nil:
		z.apex = slices.Clone(z.owner)
		return nil
	case !z.owner.Within(apex):
		return fmt.Errorf("%s is outside the zone %s", z.owner, apex)
	case len(z.owner) == len(apex): // the zone's own NS and the like
		return nil
	}
	var buffer [wire.MaxName]byte
	trigger, s := wire.Name(append(append(buffer[:0], z.owner[:len(z.owner)-len(apex)]...), 0)), exactly
	if bytes.HasPrefix(trigger, []byte("\x01*")) {
		trigger, s = trigger.Parent(), below
	}
	for _, kind := range []string{"\x06rpz-ip\x00", "\x0drpz-client-ip\x00", "\x0brpz-nsdname\x00", "\x08rpz-nsip\x00"} {
		if bytes.HasSuffix(trigger, []byte(kind)) {
			return fmt.Errorf("%s triggers are not supported", kind[1:len(kind)-1])
		}
	}
	action := ActionID(0)
	if is("CNAME") && len(words) == 2 {
		action = z.verbs[strings.ToLower(string(words[1]))]
	}
	if action == 0 {
		var err error
		if action, err = z.localData(z.names.table.get(trigger, s), ttl, string(bytes.Join(words, []byte(" ")))); err != nil {
			return err
		}
	}
	z.names.table.put(trigger, s, action)
	return nil
}

// localData returns the action that has the records of previous and one more.
func (z *rpzReader) localData(previous ActionID, ttl uint32, text string) (ActionID, error) {
	const maxRecords = 100
	recipe := fmt.Sprint(previous, ttl, " ", text, " ", string(z.origin))
	if action := z.shared[recipe]; action != 0 {
		return action, nil
	}
	record, err := wire.ParseRecord(text, z.origin.String())
	records := z.local[previous]
	switch {
	case err != nil:
		return 0, err
	case slices.Contains([]uint16{dns.TypeSOA, dns.TypeNS, dns.TypeDNAME, dns.TypeDNSKEY, dns.TypeDS, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3}, record.Type):
		return 0, fmt.Errorf("a policy zone cannot hold type %s", dns.Type(record.Type))
	case record.Type == dns.TypeCNAME && (bytes.HasPrefix(record.Data, []byte("\x01*")) || bytes.HasPrefix(record.Data[1:], []byte("rpz-"))):
		return 0, fmt.Errorf("%.100q is not supported; the actions are '.', '*.', 'rpz-passthru.', 'rpz-drop.' and 'rpz-tcp-only.'", text)
	case len(records) == maxRecords:
		return 0, fmt.Errorf("a name may have at most %d records", maxRecords)
	case slices.ContainsFunc(records, func(r wire.Record) bool { return r.Type == record.Type && bytes.Equal(r.Data, record.Data) }):
		return previous, nil
	}
	record.TTL = ttl
	records = append(slices.Clip(records), record)
	action := z.names.Register(Answer(records, true))
	z.local[action], z.shared[recipe] = records, action
	return action, nil
}

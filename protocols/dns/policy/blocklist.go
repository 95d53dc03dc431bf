package policy

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/protocols/dns/internal/download"
	"github.com/hearthcache/hearth/protocols/dns/internal/listfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/listform"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// BlocklistOptions say how a blocklist is read.
type BlocklistOptions struct {
	// Allow has names that the list never blocks, with those under them and the targets of their CNAMEs.
	Allow []wire.Name
	// Subdomains makes plain names and those of hosts files cover the names under them.
	Subdomains bool

	// These concern a URL: how often it is asked for, the folder for its copy, and who may sign for its server.
	Refresh time.Duration
	Dir     string
	TLS     tlsclient.Setup
}

// Blocklist is a rule that gives one action to the names of a list, whatever its
// form. The addresses and actions in the list are not used: it is somebody else's.
type Blocklist struct {
	*listSource
	action  Action
	allowed nameTable
}

// IsURL reports whether a list's source is to be downloaded.
func IsURL(source string) bool { return strings.Contains(source, "://") }

// LoadBlocklist reads a file, or the copy that was kept of a URL. It downloads
// nothing: Watch does. Lines that it cannot use are skipped and named in the warnings.
func LoadBlocklist(source string, action Action, options BlocklistOptions) (rule *Blocklist, warnings []string, err error) {
	rule = &Blocklist{action: action}
	s, subdomains := newListSource(rule, "policy.blocklist", source), options.Subdomains
	s.read = func(path string) (*listContent, []string, error) { return readBlocklist(path, s.name, subdomains) }
	rule.listSource = s
	for _, name := range options.Allow {
		rule.allowed.put(name, exactly, blockID)
		rule.allowed.put(name, below, blockID)
	}
	if !IsURL(source) {
		warnings, err = rule.load()
		return rule, warnings, err
	}
	address, err := url.Parse(source)
	if err != nil || address.Scheme != "http" && address.Scheme != "https" || address.Hostname() == "" {
		return nil, nil, errors.New("a list's URL must be like 'https://lists.example/ads.txt'")
	}
	rule.download, rule.refresh = download.New(source, options.Dir, options.TLS.Config()), cmp.Or(options.Refresh, 24*time.Hour)
	rule.name, rule.path = (&url.URL{Scheme: address.Scheme, Host: address.Host, Path: address.Path}).String(), rule.download.Path
	// Its skipped lines were reported when it came.
	if _, err := rule.load(); err != nil || rule.content.Load().blocks == 0 {
		rule.content.Store(&listContent{})
		if rule.download.Version = (download.Version{}); err != nil && !errors.Is(err, fs.ErrNotExist) {
			warnings = []string{fmt.Sprintf("the copy of %s cannot be used, so it is downloaded again: %v", rule.name, err)}
		}
	}
	return rule, warnings, nil
}

// Match implements Rule.
func (b *Blocklist) Match(q *Query) Action {
	if content, name := b.content.Load(), q.Name(); content.blocksName(name) && b.allowed.find(name) == 0 {
		return b.action
	}
	return nil
}

// Reach implements Rule.
func (b *Blocklist) Reach() Reach { return reachOf(b.action) }

func (b *Blocklist) listsTarget(target *Query, asked wire.Name) bool {
	return b.Match(target) != nil && b.allowed.find(asked) == 0 && !b.content.Load().excepts(asked)
}

func (c *listContent) override(kind listform.Kind) *nameTable {
	return &c.overrides[kind-listform.Except]
}

func (c *listContent) blocksName(name wire.Name) bool {
	if c.override(listform.BlockImportant).find(name) != 0 {
		return c.override(listform.ExceptImportant).find(name) == 0
	}
	return c.names.table.find(name) != 0 && !c.excepts(name)
}

func (c *listContent) excepts(name wire.Name) bool {
	return c.names.table.find(name) == passID || c.override(listform.Except).find(name) != 0 || c.override(listform.ExceptImportant).find(name) != 0
}

func (c *listContent) add(item listform.Item) {
	table, id := &c.names.table, blockID
	switch {
	case item.Kind == listform.Unblock:
		id = passID
	case item.Kind != listform.Block:
		table = c.override(item.Kind)
	}
	if item.Cancel {
		id = 0
	} else if item.Kind == listform.Block || item.Kind == listform.BlockImportant {
		c.blocks++
	}
	if item.Exact {
		table.put(item.Name, exactly, id)
	}
	if item.Below {
		table.put(item.Name, below, id)
	}
}

// blocklistReader tells from a file's first line whether it is a zone, a page, or made of lines.
type blocklistReader struct {
	content listContent
	lines   listform.Reader
	zone    *rpzReader
	begun   bool
	page    bool
	// cancels wait for the end, since each may come before what it takes back.
	cancels []listform.Item
}

func readBlocklist(path, name string, subdomains bool) (*listContent, []string, error) {
	r := &blocklistReader{}
	r.lines = listform.Reader{Add: r.add, Subdomains: subdomains}
	file := &listfile.File{Name: name, MostlyGood: true}
	warnings, err := file.Read(path, r.line, r.end)
	if r.page {
		err = errors.New(name + " is a web page or an error message, not a list")
	}
	return &r.content, warnings, err
}

func (r *blocklistReader) add(item listform.Item) {
	if item.Cancel {
		item.Name = slices.Clone(item.Name)
		r.cancels = append(r.cancels, item)
	} else {
		r.content.add(item)
	}
}

func (r *blocklistReader) line(file *listfile.File, number int, line []byte) {
	if !r.begun && !listform.IsComment(line) {
		if r.begun, r.page = true, listform.IsPage(line); listform.IsZone(line) {
			r.zone = newRPZReader(pass{}, &Canned{})
		}
	}
	if r.zone != nil {
		r.zone.line(file, number, line)
	} else if err := r.lines.Line(line); !errors.Is(err, listform.ErrIgnored) {
		file.Note(number, err)
	}
}

func (r *blocklistReader) end(file *listfile.File) {
	if r.zone != nil {
		r.zone.end(file)
		r.content.names.table, r.content.blocks = r.zone.names.table, r.zone.names.table.count
	}
	for _, item := range r.cancels {
		r.content.add(item)
	}
}

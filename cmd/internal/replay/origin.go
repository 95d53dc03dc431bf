package replay

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

const (
	// assumedSize stands for a size that the log does not give.
	assumedSize = 100
	// largestBody bounds the zeros that stand for every body. A larger response is not stored.
	largestBody = 1 << 30
)

// origin answers a client's request at once, and a prefetch after the latency. A recipe's Extra holds the size or, for
// a Redis command, its first key.
type origin struct {
	run   *run
	ttl   time.Duration
	zeros []byte

	latency time.Duration
	pending map[*engine.Fill]pendingPrefetch
	// isLate is set while a prefetch lands for a client that is already waiting.
	isLate bool
}

func (o *origin) fill(req *engine.Request, fill *engine.Fill, logged *requestlog.Request, age time.Duration) {
	size := logged.WholeSize
	if size == requestlog.UnknownSize {
		size = assumedSize
	}
	if logged.Use == requestlog.Unstorable || size > largestBody {
		fill.Uncacheable(req, "the logged response is not cacheable")
		return
	}
	if int(size) > len(o.zeros) {
		o.zeros = make([]byte, min(2*size, largestBody)) // never written, so the system lends no pages for it
	}
	draft := engine.Draft{Age: age, Lifetime: o.ttl, Unstated: o.ttl == 0, Extra: extraFor(logged)}
	if size <= assumedSize {
		draft.Value = o.zeros[:size]
	} else {
		draft.Body = o.zeros[:size:size]
	}
	fill.Complete(req, &draft)
}

// extraFor is empty where it can be, as it is for most entries of a real front end, since it counts as their memory.
func extraFor(logged *requestlog.Request) string {
	if logged.Args == nil {
		if logged.WholeSize == requestlog.UnknownSize {
			return ""
		}
		return strconv.FormatInt(logged.WholeSize, 10)
	}
	return logged.Name
}

// recall rebuilds the logged request that a recipe was made from.
func (o *origin) recall(recipe engine.Recipe) *requestlog.Request {
	logged := &requestlog.Request{Key: recipe.Key, Name: recipe.Key, WholeSize: requestlog.UnknownSize}
	first, rest, compound := strings.Cut(recipe.Key, " ")
	switch protocol := o.run.cache.Name(); {
	case compound && protocol == "dns":
		logged.Name, logged.Verb = first, rest
	case compound && protocol == "resp":
		logged.DB, _ = strconv.Atoi(first) // the log's reader wrote it
		logged.Verb, _, _ = strings.Cut(rest, " ")
		logged.Name, logged.Args, logged.Tags = recipe.Extra, []string{recipe.Extra}, []string{recipe.Extra}
	case recipe.Extra != "":
		logged.WholeSize, _ = strconv.ParseInt(recipe.Extra, 10, 64) // extraFor wrote it
	}
	return logged
}

func (o *origin) Describe(recipe engine.Recipe) (name, kind string) {
	d := detail{protocol: o.run.cache.Name(), logged: o.recall(recipe)}
	return d.Name(), d.verb()
}

// Locate makes the key that the log's reader would.
func (o *origin) Locate(name, kind string) ([]engine.Recipe, error) {
	recipes := []engine.Recipe{{Key: name}}
	if o.run.isTrace {
		return recipes, nil
	}
	verb := (&detail{protocol: o.run.cache.Name(), logged: &requestlog.Request{Verb: strings.ToUpper(kind)}}).verb()
	switch o.run.cache.Name() {
	case "dns":
		recipes[0].Key = requestlog.DNSName(name) + " " + verb
	case "resp":
		recipes[0] = engine.Recipe{Key: fmt.Sprintf("0 %s %q", verb, name), Extra: name}
	}
	return recipes, nil
}

func (o *origin) Select(selector engine.Selector) ([]engine.Purge, error) {
	if selector.Below {
		return []engine.Purge{{Kind: engine.PurgePattern, Text: selector.Name}}, nil
	}
	recipes, err := o.Locate(selector.Name, selector.Kind)
	if err != nil {
		return nil, err
	}
	return []engine.Purge{{Kind: engine.PurgeKey, Text: recipes[0].Key}}, nil
}

// Matcher takes a subtree of domains, or a prefix of URLs or of a trace's keys.
func (o *origin) Matcher(pattern string) (func(key []byte) bool, error) {
	switch protocol := o.run.cache.Name(); {
	case o.run.isTrace || protocol == "http":
		return func(key []byte) bool { return strings.HasPrefix(string(key), pattern) }, nil
	case protocol == "dns":
		zone := "." + strings.TrimPrefix(requestlog.DNSName(pattern), ".")
		return func(key []byte) bool {
			name, _, _ := strings.Cut(string(key), " ")
			return strings.HasSuffix("."+name, zone)
		}, nil
	}
	return nil, errors.New("replay cannot purge Redis keys by prefix")
}

func (*origin) Upstreams() []engine.Upstream { return nil }

package resp

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// origin is the server as the engine and its modules see it.
type origin struct{ server *Server }

// SetInvalidation says how entries end before their time: with writes through the
// proxy and with their keys' TTLs, and also with direct writes. If there are
// prefixes, only keys that have one are tracked, and so cached.
func (o origin) SetInvalidation(onWrites, tracking bool, prefixes []string) {
	if !tracking {
		prefixes = nil
	}
	o.server.setInvalidation(&invalidation{onWrites: onWrites || tracking, tracking: tracking, prefixes: prefixes})
}

// SetCommands names the commands of Redis modules whose replies may be cached.
func (o origin) SetCommands(names []string) { o.server.setModuleCommands(names) }

// CommandStats and SlowCommands are for the dashboard.
func (o origin) CommandStats() []engine.Value { return o.server.CommandStats() }
func (o origin) SlowCommands() []engine.Value { return o.server.SlowCommands() }

// Repeat reads under the proxy's own account, and so only for that account's user.
func (o origin) Repeat(ctx context.Context, job *engine.Job) error {
	s := o.server
	u := s.upstream.Load()
	q, valid := cachekey.Parse([]byte(job.Recipe.Key))
	switch {
	case u == nil:
		return errNoUpstream
	case !valid || q.Upstream != u.id:
		return errors.New("the request was not made of this upstream")
	case q.User != u.serviceUser():
		return fmt.Errorf("the proxy has no password for the user %q", q.User)
	}
	c := &call{}
	c.req.Detail, c.req.Job, c.Scope = c, job, q.Scope
	table := s.commands(u)
	if c.describe(table, table.Lookup(q.Args), q.Args, q.Frame); len(c.req.Tags) == 0 {
		return errors.New("the command is not one that may be cached")
	}
	if t := u.tracker.Load(); t.Starting() {
		t.AwaitStart()
	}
	if !u.allowsCache(c.req.Tags) {
		return errors.New("the key is being written, or writes to it are not being reported")
	}
	c.req.Key, c.req.Access = []byte(job.Recipe.Key), engine.ReadWrite
	result := s.cache.Lookup(&c.req)
	defer s.cache.Finish(&c.req)
	if result.Status == engine.Paused {
		result = s.cache.Resume(ctx, &c.req)
	}
	if result.Status != engine.Lead {
		return nil
	}
	c.fetch.fill, c.open, c.sealed = result.Fill, true, true
	requests := u.beginFetch(c, q.Frame)
	replies, err := u.service.Ask(ctx, q.DB, q.Protocol, requests, c.fetch.probe.Pending()+1)
	if err == nil {
		err = backend.Failure(replies[len(replies)-1].Raw)
	}
	if err != nil {
		c.fail(err)
		return err
	}
	for ; c.fetch.probe.Pending() > 0; replies = replies[1:] {
		c.fetch.probe.Note(replies[0].Raw)
	}
	if len(replies[0].Raw) > s.limits.Load().MaxCachedReply {
		c.fetch.giveUp(&c.req, reasonTooLarge)
	} else {
		if c.fetch.probe.Incomplete() && !replies[0].IsError() {
			u.completeProbe(c, replies[0].Raw)
		}
		u.store(c, c.fetched(replies[0].Raw))
	}
	return replies[0].Err()
}

// keysOf returns the Redis keys that a query reads.
func (s *Server) keysOf(q cachekey.Query) (keys [][]byte) {
	if c := s.commands(s.upstream.Load()).Lookup(q.Args); c != nil {
		for _, at := range c.Keys(nil, q.Args) {
			keys = append(keys, q.Args[at])
		}
	}
	return keys
}

// Describe returns the first key and the command.
func (o origin) Describe(recipe engine.Recipe) (name, kind string) {
	q, valid := cachekey.Parse([]byte(recipe.Key))
	if !valid {
		return recipe.Key, ""
	}
	if keys := o.server.keysOf(q); len(keys) > 0 {
		name = string(keys[0])
	}
	return name, string(q.Args[0])
}

// Locate takes a key in database 0, and a command that needs nothing else: GET by default.
func (o origin) Locate(name, kind string) ([]engine.Recipe, error) {
	u := o.server.upstream.Load()
	args := [][]byte{[]byte(cmp.Or(kind, "GET")), []byte(name)}
	if c := o.server.commands(u).Lookup(args); c == nil || !c.Cacheable || !c.Accepts(len(args)) {
		return nil, fmt.Errorf("%s is not a cacheable Redis command that takes just a key, as GET and HGETALL do", engine.Text(kind))
	}
	in := cachekey.Scope{User: u.serviceUser()}
	if u != nil {
		in.Upstream = u.id
	}
	var recipes []engine.Recipe
	for in.Protocol = 2; in.Protocol <= 3; in.Protocol++ {
		recipes = append(recipes, engine.Recipe{Key: string(in.Append(nil, wire.AppendCommand(nil, args...), len(args[0])))})
	}
	return recipes, nil
}

// Select takes a key or a prefix, in every database and for every user. A pattern
// reads "COMMAND =key" or "COMMAND ^prefix", where the command may be empty.
func (o origin) Select(selector engine.Selector) ([]engine.Purge, error) {
	if selector.Kind == "" && !selector.Below {
		return []engine.Purge{{Kind: engine.PurgeTag, Text: selector.Name}}, nil
	}
	if c := o.server.commands(o.server.upstream.Load()).Lookup([][]byte{[]byte(selector.Kind)}); selector.Kind != "" && (c == nil || !c.Cacheable) {
		return nil, fmt.Errorf("%s is not a cacheable Redis command", engine.Text(selector.Kind))
	}
	sign := " ="
	if selector.Below {
		sign = " ^"
	}
	return []engine.Purge{{Kind: engine.PurgePattern, Text: strings.ToUpper(selector.Kind) + sign + selector.Name}}, nil
}

func (o origin) Matcher(pattern string) (func(key []byte) bool, error) {
	kind, rest, _ := strings.Cut(pattern, " ")
	matches := bytes.Equal
	if strings.HasPrefix(rest, "^") {
		matches = bytes.HasPrefix
	} else if !strings.HasPrefix(rest, "=") {
		return nil, fmt.Errorf("%s is not a pattern of Redis keys", engine.Text(pattern))
	}
	name := []byte(rest[1:])
	return func(key []byte) bool {
		if q, valid := cachekey.Parse(key); valid && (kind == "" || string(q.Args[0]) == kind) {
			for _, read := range o.server.keysOf(q) {
				if matches(read, name) {
					return true
				}
			}
		}
		return false
	}, nil
}

func (o origin) Upstreams() []engine.Upstream {
	if u := o.server.upstream.Load(); u != nil {
		return u.backend.Upstreams()
	}
	return nil
}

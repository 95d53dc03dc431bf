package replay

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// detail shows modules a logged request with the fields and methods of its protocol. What logs do not record has its
// most usual value.
type detail struct {
	protocol string
	logged   *requestlog.Request
	request  *engine.Request
	answered bool
}

// commandDetail is for a Redis command with keys. It tells query_cache that the request's tags are those keys.
type commandDetail struct{ *detail }

func (d commandDetail) Database() int { return d.logged.DB }

func (d *detail) Name() string { return d.logged.Name }

func (d *detail) verb() string {
	if d.protocol == "dns" {
		return cmp.Or(d.logged.Verb, "A")
	}
	return cmp.Or(d.logged.Verb, "GET")
}

// url makes a path of a trace's key.
func (d *detail) url() string {
	if strings.Contains(d.logged.Name, "://") {
		return d.logged.Name
	}
	return "http://localhost/" + strings.TrimPrefix(d.logged.Name, "/")
}

func (d *detail) Field(name string) (engine.Value, bool) {
	switch d.protocol + "." + name {
	case "dns.qtype", "resp.command", "http.method":
		return engine.Text(d.verb()), true
	case "dns.qclass":
		return engine.Text("IN"), true
	case "dns.transport":
		return engine.Text("udp"), true
	case "dns.dnssec":
		return engine.Bool(false), true
	case "dns.rcode":
		return d.onceAnswered(engine.Text("NOERROR")), true
	case "resp.db":
		return engine.Number(d.logged.DB), true
	case "resp.args":
		if d.logged.Verb == "" {
			return engine.Texts(d.logged.Name), true
		}
		return engine.Texts(d.logged.Args...), true
	case "http.status":
		return d.onceAnswered(engine.Number(cmp.Or(d.logged.Status, http.StatusOK))), true
	case "http.url":
		return engine.Text(d.url()), true
	case "http.scheme", "http.host", "http.path", "http.query":
		scheme, rest, _ := strings.Cut(d.url(), "://")
		rest, query, _ := strings.Cut(rest, "?")
		host, path, _ := strings.Cut(rest, "/")
		return engine.Text(map[string]string{"scheme": scheme, "host": host, "path": "/" + path, "query": query}[name]), true
	}
	return engine.Value{}, false
}

func (d *detail) onceAnswered(value engine.Value) engine.Value {
	if !d.answered {
		return engine.Value{}
	}
	return value
}

func (d *detail) Method(name string) func(args []engine.Value) (engine.Value, error) {
	switch {
	case name == "answer":
		return func([]engine.Value) (engine.Value, error) {
			d.request.Answer()
			return engine.Value{}, nil
		}
	case name == "header" && d.protocol == "http":
		return func([]engine.Value) (engine.Value, error) { return engine.Value{}, nil }
	case name == "ignore_query" && d.protocol == "http":
		return d.ignoreQuery
	}
	return nil
}

// ignoreQuery drops from the key the named query parameters, where a final * makes a prefix, or else all of them.
func (d *detail) ignoreQuery(names []engine.Value) (engine.Value, error) {
	if slices.ContainsFunc(names, func(name engine.Value) bool { return name.Kind() != engine.TextValue }) {
		return engine.Value{}, errors.New("a parameter's name must be a string")
	}
	path, query, _ := strings.Cut(string(d.request.Key), "?")
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		given, _, _ := strings.Cut(parameter, "=")
		return len(names) == 0 || parameter == "" || slices.ContainsFunc(names, func(name engine.Value) bool {
			prefix, isPrefix := strings.CutSuffix(name.Text(), "*")
			return given == name.Text() || isPrefix && strings.HasPrefix(given, prefix)
		})
	})
	if len(kept) > 0 {
		path += "?" + strings.Join(kept, "&")
	}
	d.request.Key = append(d.request.Key[:0], path...)
	return engine.Value{}, nil
}

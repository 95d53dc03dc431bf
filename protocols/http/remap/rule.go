// Package remap maps the URLs that clients ask for to origins, by the rules of
// Traffic Server's remap.config.
package remap

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// Kind says what a rule does with a request that it matches.
type Kind uint8

// The kinds of rule.
const (
	// MapByListener is Map, but compares the listening port instead of the one in Host.
	MapByListener Kind = iota
	Map
	Redirect
	RedirectTemporary
	// Reverse rewrites an origin's URLs in responses.
	Reverse
)

// Rule is one line of remap.config. It must not change once a Table has it.
type Rule struct {
	// Type is the first word of the line.
	Type string
	Kind Kind
	From URL
	// To has further members only on a map rule, for failover. They share one path.
	To     []URL
	Filter Filter
	// Options replace the front end's settings for this rule.
	Options []engine.Field
	// Modules holds per-rule module settings, by module name.
	Modules map[string]engine.Settings

	pattern *regexp.Regexp
	index   int
}

// Types lists the words that may start a rule.
func Types() []string {
	return []string{
		"map", "map_with_recv_port", "redirect", "redirect_temporary", "reverse_map",
		"regex_map", "regex_map_with_recv_port", "regex_redirect", "regex_redirect_temporary",
	}
}

func kindOf(word string) (kind Kind, regex bool, err error) {
	plain, regex := strings.CutPrefix(word, "regex_")
	switch {
	case plain == "map":
		return Map, regex, nil
	case plain == "map_with_recv_port":
		return MapByListener, regex, nil
	case plain == "redirect":
		return Redirect, regex, nil
	case plain == "redirect_temporary":
		return RedirectTemporary, regex, nil
	case word == "reverse_map":
		return Reverse, false, nil
	}
	if nearest := engine.Nearest(word, Types()); nearest != "" {
		return 0, false, fmt.Errorf("unknown rule type %s; did you mean '%s'?", engine.Text(word), nearest)
	}
	return 0, false, fmt.Errorf("unknown rule type %s; the types are %s", engine.Text(word), strings.Join(Types(), ", "))
}

// NewRule checks the three fields that every rule has.
func NewRule(ruleType, from string, to ...string) (*Rule, error) {
	r := &Rule{Type: strings.ToLower(ruleType)}
	kind, regex, err := kindOf(r.Type)
	if err != nil {
		return nil, err
	}
	r.Kind = kind
	if r.From, err = parseFrom(from, regex); err != nil {
		return nil, fmt.Errorf("FROM %s %w", engine.Text(from), err)
	}
	if r.From.Host == "" && (regex || kind == Reverse) {
		return nil, fmt.Errorf("FROM %s needs a host in a %s rule", engine.Text(from), r.Type)
	}
	if regex {
		if _, err = regexp.Compile(r.From.Host); err == nil {
			r.pattern, err = regexp.Compile(`(?i)^(?:` + r.From.Host + `)$`)
		}
		if err != nil {
			return nil, fmt.Errorf("FROM %s: %w", engine.Text(from), err)
		}
	}
	if len(to) == 0 || len(to) > 1 && !r.Forwards() {
		return nil, errors.New("a rule needs one TO; only a map may have several")
	}
	for _, text := range to {
		if err := r.addTarget(text); err != nil {
			return nil, fmt.Errorf("TO %s %w", engine.Text(text), err)
		}
	}
	return r, nil
}

func (r *Rule) addTarget(text string) error {
	target, err := parseTo(text, r.pattern != nil)
	if file, isSocket := strings.CutPrefix(strings.TrimSpace(text), socketPrefix); isSocket && r.Forwards() {
		usualPath := "/"
		if len(r.To) > 0 {
			usualPath = r.To[0].Path
		}
		target, err = parseSocket(file, usualPath)
	}
	switch {
	case err != nil:
		return err
	case len(r.To) > 0 && target.Path != r.To[0].Path:
		return fmt.Errorf("must have the path of the first origin, %s", engine.Text(r.To[0].Path))
	case r.pattern != nil:
		if err := checkCaptures(r.pattern, target.Host, r.Forwards()); err != nil {
			return err
		}
	}
	r.To = append(r.To, target)
	return nil
}

// Forwards reports whether the rule sends requests to an origin.
func (r *Rule) Forwards() bool { return r.Kind == Map || r.Kind == MapByListener }

// Index is the rule's place in its table, from 0.
func (r *Rule) Index() int { return r.index }

// Captures reports whether the host of a member of To depends on the request's.
func (r *Rule) Captures() bool {
	return r.pattern != nil && slices.ContainsFunc(r.To, func(to URL) bool { return strings.Contains(to.Authority, "$") })
}

// Authority returns the host and port of a member of To, for a request to host.
func (r *Rule) Authority(target int, host string) string {
	authority := r.To[target].Authority
	if r.pattern == nil || !strings.Contains(authority, "$") {
		return authority
	}
	groups := r.pattern.FindStringSubmatch(host)
	var expanded strings.Builder
	for i := 0; i < len(authority); i++ {
		if authority[i] != '$' {
			expanded.WriteByte(authority[i])
			continue
		}
		i++
		if group := int(authority[i] - '0'); group < len(groups) {
			expanded.WriteString(groups[group])
		}
	}
	return expanded.String()
}

// AppendTarget appends a path and query that the rule matched, with FROM's path swapped for TO's.
func (r *Rule) AppendTarget(dst []byte, target string) []byte {
	from, to := r.From.Path, r.To[0].Path
	rest := target[len(from):]
	dst = append(dst, to...)
	switch endsInSlash := strings.HasSuffix(to, "/"); {
	case rest == "" || rest[0] == '?':
	case from == "/" && !endsInSlash:
		dst = append(dst, '/')
	case endsInSlash && rest[0] == '/' && !strings.HasSuffix(from, "/"):
		rest = rest[1:]
	}
	return append(dst, rest...)
}

// Rewrite returns the URL that a request that the rule matched is mapped to.
func (r *Rule) Rewrite(u URL) string {
	return string(r.AppendTarget([]byte(r.To[0].Scheme+"://"+r.Authority(0, u.Host)), u.Path))
}

// Covers reports whether the rule's scheme, host and port fit the URL, whatever its path.
func (r *Rule) Covers(u URL) bool {
	from := &r.From
	switch {
	case from.Scheme != "" && from.Scheme != u.Scheme, from.Port != 0 && from.Port != u.Port:
		return false
	case r.pattern != nil:
		return r.pattern.MatchString(u.Host)
	}
	return from.Host == "" || from.Host == u.Host
}

// Name identifies the rule to users.
func (r *Rule) Name() string { return r.From.String() }

// identity is what two rules must not have in common.
func (r *Rule) identity() string {
	return strconv.Itoa(r.Kind.group()) + strconv.FormatBool(r.pattern != nil) + r.From.String()
}

// group is the kind's turn in matching.
func (k Kind) group() int {
	if k >= RedirectTemporary {
		return int(k) - 1
	}
	return int(k)
}

package http

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// maxHookRequestBody bounds the body that a hook can read.
const maxHookRequestBody = 1 << 20

var (
	errKeyed  = errors.New("works only in a request hook, before the key is fixed")
	errDenied = errors.New("a hook denied the request")
)

// hookChanges is what hooks have done to a request.
type hookChanges struct {
	edits field.Edits
	// answer is what a hook answered with, and chosen the origin that it named.
	answer *reply
	chosen *destination
	// rewritten is set once the path or the query has been replaced.
	rewritten bool
	// shared is a hook's word that the response does not depend on the client's credentials.
	shared bool
	// edited is set if a fetched hook has changed the response, and editedLifetime if only that gave it a lifetime.
	edited, editedLifetime bool
}

// Name implements engine.Detail. It is the URL that the client asked for.
func (q *request) Name() string { return q.url.String() }

// Field implements engine.Detail.
func (q *request) Field(name string) (engine.Value, bool) {
	var text string
	switch path, query, _ := strings.Cut(q.url.Path, "?"); name {
	case "method":
		text = q.method
	case "scheme":
		text = cmp.Or(q.scheme, q.url.Scheme)
	case "host":
		text = q.url.Host
	case "path":
		text = path
	case "clean_path":
		text = remap.CleanPath(path)
	case "query":
		text = query
	case "url":
		return engine.Text(q.clientURL().String()), true
	case "port":
		return engine.Number(q.clientURL().Port), true
	case "status":
		if q.status == 0 {
			return engine.Value{}, true
		}
		return engine.Number(q.status), true
	default:
		return engine.Value{}, false
	}
	return engine.Text(strings.Clone(text)), true
}

// clientURL is the URL with the scheme that the client used in front of a proxy.
func (q *request) clientURL() remap.URL {
	if u, valid := remap.RequestURL(q.scheme, q.url.Authority, q.url.Path); valid && q.scheme != "" {
		return u
	}
	return q.url
}

func (q *request) keyIsFixed() bool { return q.keyed || q.lookup.Hash() != 0 }

// SetField implements engine.Editor.
func (q *request) SetField(name string, value engine.Value) error {
	path, query, asks := strings.Cut(q.url.Path, "?")
	switch text := value.Text(); {
	case name != "path" && name != "query":
		return errors.New("cannot be set; only path and query can")
	case q.keyIsFixed():
		return errors.New("can be set only in a request hook, before the key is fixed")
	case value.Kind() != engine.TextValue && (name == "path" || value.Kind() != engine.NilValue):
		return fmt.Errorf("must be a string, not %s", value)
	case name == "path" && strings.Contains(text, "?"):
		return fmt.Errorf("%s holds a ?; set query instead", value)
	case name == "path":
		path = text
	default:
		query, asks = text, text != ""
	}
	target := path
	if asks {
		target += "?" + query
	}
	if target == q.url.Path {
		return nil
	}
	if err := checkTarget(target); err != nil {
		return err
	}
	return q.rewrite(target)
}

// rewrite gives the request another path and query, and the rule for those.
func (q *request) rewrite(target string) (err error) {
	before := q.route
	q.rewritten = true
	if q.locate(q.url.Authority, target); q.filtered {
		q.lookup.Deny("denied by a rule")
	}
	if q.prepare(); q.chosen != nil && q.route != before { // it has the other rule's path and settings
		url := q.chosen.url
		if q.chosen = nil; q.forwards() {
			err = q.setOrigin(url)
		}
	}
	return err
}

// Method implements engine.Detail.
func (q *request) Method(name string) func([]engine.Value) (engine.Value, error) {
	switch name {
	case "header":
		return q.scriptHeader
	case "headers":
		return q.scriptHeaders
	case "set_header":
		return q.scriptSetHeader
	case "cookie":
		return q.scriptCookie
	case "param":
		return q.scriptParam
	case "body":
		return q.scriptBody
	case "origin":
		return q.scriptOrigin
	case "share":
		return q.scriptShare
	case "answer":
		return q.scriptAnswer
	case "ignore_query":
		return q.scriptIgnoreQuery
	}
	return nil
}

// oneText returns the only argument of a method that takes the name of something.
func oneText(args []engine.Value, what string) (string, error) {
	if len(args) != 1 || args[0].Kind() != engine.TextValue {
		return "", errors.New("takes " + what)
	}
	return args[0].Text(), nil
}

func headerName(args []engine.Value) (string, error) {
	name, err := oneText(args, "the name of a field")
	return http.CanonicalHeaderKey(name), err
}

func headerEdit(args []engine.Value) (field.Edit, error) {
	if len(args) == 0 || len(args) > 2 || args[0].Kind() != engine.TextValue {
		return field.Edit{}, errors.New("takes the name of a header, and its value or nil")
	}
	var value engine.Value
	if len(args) == 2 {
		value = args[1]
	}
	return field.NewEdit(args[0].Text(), value)
}

// headersValue returns a table of fields by their names in lower case. Set-Cookie is a list, since its lines cannot be joined.
func headersValue(header http.Header) engine.Value {
	var fields []engine.Field
	for _, name := range slices.Sorted(maps.Keys(header)) {
		value := engine.Text(strings.Clone(field.Joined(header, name)))
		if name == "Set-Cookie" {
			value = engine.Texts(header[name]...)
		}
		fields = append(fields, engine.Field{Name: strings.Clone(strings.ToLower(name)), Value: value})
	}
	return engine.Record(fields...)
}

func (q *request) scriptHeader(args []engine.Value) (engine.Value, error) {
	name, err := headerName(args)
	if value, present := q.field(name); present {
		return engine.Text(strings.Clone(value)), nil
	} else if name == "Host" {
		return engine.Text(strings.Clone(q.url.Authority)), nil
	}
	return engine.Value{}, err
}

func (q *request) scriptHeaders([]engine.Value) (engine.Value, error) {
	header := http.Header{}
	if maps.Copy(header, q.header); q.lines != nil {
		q.lines.AddTo(header)
	}
	header["Host"] = []string{q.url.Authority}
	q.edits.Apply(header)
	return headersValue(header), nil
}

func (q *request) scriptSetHeader(args []engine.Value) (engine.Value, error) {
	edit, err := headerEdit(args)
	switch {
	case err != nil:
		return engine.Value{}, err
	case q.keyIsFixed():
		return engine.Value{}, errKeyed
	case edit.Name == "Host":
		if err := checkHost(edit.Values); err != nil {
			return engine.Value{}, err
		}
	}
	// Origins make links from these, and never say that they vary by them.
	if edit.Name == "Host" || isClaim(field.AsCGISees(edit.Name)) {
		q.lookup.Split(edit.Name + ": " + field.Join(edit.Name, edit.Values))
	}
	q.edits = q.edits.With(edit)
	q.prepare()
	return engine.Value{}, nil
}

func (q *request) scriptCookie(args []engine.Value) (engine.Value, error) {
	wanted, err := oneText(args, "the name of a cookie")
	list, _ := q.field("Cookie")
	for name, value := range field.Cookies(list) {
		if name == wanted {
			if len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"' {
				value = value[1 : len(value)-1]
			}
			return engine.Text(strings.Clone(value)), nil
		}
	}
	return engine.Value{}, err
}

func (q *request) scriptParam(args []engine.Value) (engine.Value, error) {
	wanted, err := oneText(args, "the name of a query parameter")
	_, query, _ := strings.Cut(q.url.Path, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		if name, value, _ := strings.Cut(parameter, "="); name != "" && field.Unescape(name) == wanted {
			return engine.Text(strings.Clone(field.Unescape(value))), nil
		}
	}
	return engine.Value{}, err
}

// ReadBody waits until ctx ends for the whole body, which the origin still gets.
func (q *request) ReadBody(ctx context.Context) (err error) {
	if q.body != nil {
		_, err = q.body.Buffer(ctx, maxHookRequestBody)
	}
	return err
}

func (q *request) scriptBody([]engine.Value) (engine.Value, error) {
	if q.body == nil {
		return engine.Text(""), nil
	}
	ctx, cancel := context.WithTimeout(q.server.background, q.setup.limits.ClientTimeout)
	defer cancel()
	body, err := q.body.Buffer(ctx, maxHookRequestBody)
	return engine.Text(string(body)), err
}

func (q *request) scriptOrigin(args []engine.Value) (engine.Value, error) {
	url, err := oneText(args, "the URL of an origin")
	switch {
	case err != nil:
		return engine.Value{}, err
	case q.keyIsFixed():
		return engine.Value{}, errKeyed
	case strings.ContainsFunc(url, unicode.IsControl):
		return engine.Value{}, fmt.Errorf("%s holds a control character", args[0])
	case !q.forwards(): // the rules' own answer stands
		return engine.Value{}, nil
	}
	return engine.Value{}, q.setOrigin(url)
}

// setOrigin splits the key, so that a purge of the URL still reaches the entries of every origin.
func (q *request) setOrigin(url string) error {
	chosen, err := q.server.chooseOrigin(q.route, url)
	if err == nil {
		q.chosen = chosen
		q.lookup.Split(chosen.rule.To[0].String())
	}
	return err
}

func (q *request) scriptShare([]engine.Value) (engine.Value, error) {
	q.shared = true
	return engine.Value{}, nil
}

// scriptIgnoreQuery drops parameters from the origin's request as well as from the key, since a
// response that depended on them would be served to everyone.
func (q *request) scriptIgnoreQuery(args []engine.Value) (engine.Value, error) {
	if q.keyIsFixed() {
		return engine.Value{}, errKeyed
	}
	var patterns field.Patterns
	for _, argument := range args {
		names, err := engine.Option{Type: engine.ListOption}.Parse(argument)
		if err != nil {
			return engine.Value{}, errors.New("takes the names of query parameters")
		}
		for _, name := range names.Items() {
			patterns = append(patterns, name.Text())
		}
	}
	if len(args) == 0 {
		patterns = field.Patterns{"*"}
	}
	if path, query, present := strings.Cut(q.url.Path, "?"); present && q.route != nil {
		q.url.Path = string(patterns.AppendQuery([]byte(path), query))
		q.prepare()
	}
	return engine.Value{}, nil
}

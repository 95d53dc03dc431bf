package http

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// Name implements engine.Detail. It is the URL that the client asked for.
func (q *request) Name() string { return q.url.String() }

// Field implements engine.Detail.
func (q *request) Field(name string) (engine.Value, bool) {
	var text string
	switch path, query, _ := strings.Cut(q.url.Path, "?"); name {
	case "method":
		text = q.method
	case "scheme":
		text = q.url.Scheme
	case "host":
		text = q.url.Host
	case "path":
		text = path
	case "query":
		text = query
	case "url":
		return engine.Text(q.Name()), true
	case "port":
		return engine.Number(q.url.Port), true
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

// Method implements engine.Detail.
func (q *request) Method(name string) func([]engine.Value) (engine.Value, error) {
	switch name {
	case "header":
		return q.scriptHeader
	case "answer":
		return q.scriptAnswer
	case "ignore_query":
		return q.scriptIgnoreQuery
	}
	return nil
}

func (q *request) scriptHeader(args []engine.Value) (engine.Value, error) {
	if len(args) != 1 || args[0].Kind() != engine.TextValue {
		return engine.Value{}, errors.New("takes the name of a field")
	}
	name := http.CanonicalHeaderKey(args[0].Text())
	if name == "Host" {
		return engine.Text(strings.Clone(q.url.Authority)), nil
	}
	if value, present := q.field(name); present {
		return engine.Text(strings.Clone(value)), nil
	}
	return engine.Value{}, nil
}

// scriptAnswer takes (status, body, headers), (body, headers) or a table with those names.
func (q *request) scriptAnswer(args []engine.Value) (engine.Value, error) {
	args = append(slices.Clip(args), make([]engine.Value, 3)...)
	status, body, headers := args[0], args[1], args[2]
	switch first := args[0]; first.Kind() {
	case engine.TextValue:
		status, body, headers = engine.Value{}, first, args[1]
	case engine.RecordValue:
		status, body, headers = first.Get("status"), first.Get("body"), first.Get("headers")
		for _, part := range first.Fields() {
			if !slices.Contains([]string{"status", "body", "headers"}, part.Name) {
				return engine.Value{}, fmt.Errorf("unknown part %s; an answer has status, body and headers", engine.Text(part.Name))
			}
		}
	default:
	}
	answer, err := newAnswer(status, body, headers)
	if err == nil {
		q.answer = answer
		q.lookup.Answer()
	}
	return engine.Value{}, err
}

func newAnswer(status, body, headers engine.Value) (*reply, error) {
	answer := &reply{status: http.StatusOK, header: http.Header{}}
	if status.Kind() != engine.NilValue {
		code, err := engine.Option{Type: engine.IntOption, Min: 200, Max: 599}.Parse(status)
		if err != nil {
			return nil, fmt.Errorf("the status %w", err)
		}
		answer.status = int(code.Number())
	}
	if body.Kind() != engine.NilValue {
		text, err := engine.Option{Type: engine.TextOption}.Parse(body)
		if err != nil {
			return nil, fmt.Errorf("the body %w", err)
		}
		answer.body = []byte(text.Text())
	}
	if headers.Kind() != engine.NilValue && headers.Kind() != engine.RecordValue && !headers.Equal(engine.List()) {
		return nil, errors.New("the headers must be a table, as in { Location = '/' }")
	}
	for _, line := range headers.Fields() {
		values, err := engine.Option{Type: engine.ListOption}.Parse(line.Value)
		if err != nil {
			return nil, fmt.Errorf("header %s %w", engine.Text(line.Name), err)
		}
		for _, value := range values.Items() {
			if !httpguts.ValidHeaderFieldName(line.Name) || !httpguts.ValidHeaderFieldValue(value.Text()) {
				return nil, fmt.Errorf("header %s = %s holds a character that HTTP forbids", engine.Text(line.Name), value)
			}
			answer.header.Add(line.Name, value.Text())
		}
	}
	field.DropHopByHop(answer.header)
	answer.header.Set("Content-Length", strconv.Itoa(len(answer.body)))
	if answer.header["Content-Type"] == nil {
		answer.header.Set("Content-Type", plainText)
	}
	return answer, nil
}

// scriptIgnoreQuery drops parameters from the origin's request as well as from the key, since a
// response that depended on them would be served to everyone.
func (q *request) scriptIgnoreQuery(args []engine.Value) (engine.Value, error) {
	if q.keyed || q.lookup.Hash() != 0 {
		return engine.Value{}, errors.New("works only in a request hook, before the key is fixed")
	}
	var patterns []string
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
		patterns = []string{"*"}
	}
	if path, query, present := strings.Cut(q.url.Path, "?"); present && q.route != nil {
		kept := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool { return namedBy(patterns, parameter) })
		if q.url.Path = path; len(kept) > 0 {
			q.url.Path += "?" + strings.Join(kept, "&")
		}
		q.lookup.Key = q.route.appendKey(q.lookup.Key[:0], &q.url)
	}
	return engine.Value{}, nil
}

func namedBy(patterns []string, parameter string) bool {
	name, _, _ := strings.Cut(parameter, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		name = decoded
	}
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		prefix, open := strings.CutSuffix(pattern, "*")
		return name == pattern || open && strings.HasPrefix(name, prefix)
	})
}

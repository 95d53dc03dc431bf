package http

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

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
		var err error
		if answer.status, err = parseStatus(status); err != nil {
			return nil, fmt.Errorf("the status %w", err)
		}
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

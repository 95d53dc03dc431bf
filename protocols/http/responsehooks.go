package http

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/coding"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// maxHookResponseBody bounds the body that a fetched hook can read or set.
const maxHookResponseBody = 8 << 20

// responseView is a response's head as hooks see it. The head is in header or, in the lane, in
// wire; either way it stays as it is, and the changes are in edits.
type responseView struct {
	status int
	header http.Header
	wire   []byte
	edits  field.Edits
	// setHeader is bound once, since a view in the lane serves many hits.
	setHeader func([]engine.Value) (engine.Value, error)
	// checked has the edit last made at each place. Most hooks set the same fields for every hit.
	checked []checkedEdit
}

// checkedEdit is what set_header made of a name and a string.
type checkedEdit struct {
	name, text string
	edit       field.Edit
}

// Field implements engine.Response.
func (v *responseView) Field(name string) (engine.Value, bool) {
	return engine.Number(v.status), name == "status"
}

// SetField implements engine.Response.
func (v *responseView) SetField(name string, value engine.Value) error {
	switch {
	case name != "status":
		return errors.New("cannot be set; only status can")
	case v.status == http.StatusSwitchingProtocols:
		return errors.New("cannot be set once the protocol has been switched")
	}
	status, err := parseStatus(value)
	if err == nil {
		v.status = status
	}
	return err
}

func parseStatus(value engine.Value) (int, error) {
	status, err := engine.Option{Type: engine.IntOption, Min: 200, Max: 599}.Parse(value)
	return int(status.Number()), err
}

// Method implements engine.Response.
func (v *responseView) Method(name string) func([]engine.Value) (engine.Value, error) {
	switch name {
	case "set_header":
		if v.setHeader == nil {
			v.setHeader = v.scriptSetHeader
		}
		return v.setHeader
	case "header":
		return v.scriptHeader
	case "headers":
		return func([]engine.Value) (engine.Value, error) { return headersValue(v.edited()), nil }
	case "body", "set_body":
		return func([]engine.Value) (engine.Value, error) {
			return engine.Value{}, errors.New("works only in a fetched hook")
		}
	}
	return nil
}

// edited returns a copy of the fields with the changes made.
func (v *responseView) edited() http.Header {
	header := maps.Clone(v.header)
	if v.wire != nil {
		header = stored.Head{Wire: v.wire}.Header()
	}
	maps.DeleteFunc(header, func(_ string, values []string) bool { return len(values) == 0 })
	v.edits.Apply(header)
	return header
}

func (v *responseView) scriptHeader(args []engine.Value) (engine.Value, error) {
	name, err := headerName(args)
	values, edited := v.edits.Find(name)
	if !edited {
		if values = v.header[name]; v.wire != nil {
			values = stored.Head{Wire: v.wire}.Values(name)
		}
	}
	switch {
	case len(values) == 0:
		return engine.Value{}, err
	case name == "Set-Cookie": // its lines cannot be joined
		return engine.Text(values[0]), nil
	}
	return engine.Text(field.Join(name, values)), nil
}

func (v *responseView) scriptSetHeader(args []engine.Value) (engine.Value, error) {
	edit, err := v.checkEdit(args)
	if err == nil {
		v.edits = v.edits.With(edit)
	}
	return engine.Value{}, err
}

// checkEdit is headerEdit, which a view in the lane does not repeat for the same arguments.
func (v *responseView) checkEdit(args []engine.Value) (field.Edit, error) {
	const mostPlaces, longest = 16, 1 << 10
	place := len(v.edits)
	if v.wire == nil || place >= mostPlaces || len(args) != 2 || args[1].Kind() != engine.TextValue {
		return headerEdit(args)
	}
	if v.checked == nil {
		v.checked = make([]checkedEdit, mostPlaces)
	}
	name, text, last := args[0].Text(), args[1].Text(), &v.checked[place]
	if name != "" && name == last.name && text == last.text {
		return last.edit, nil
	}
	edit, err := headerEdit(args)
	if err == nil && len(name)+len(text) <= longest {
		*last = checkedEdit{name, text, edit}
	}
	return edit, err
}

// reframe keeps Content-Length true for a status that a hook has changed from was.
func (v *responseView) reframe(was int) {
	if http1.AllowsBody(was) == http1.AllowsBody(v.status) {
		return
	}
	edit := field.Edit{Name: "Content-Length"}
	if http1.AllowsBody(v.status) {
		edit.Values = []string{"0"}
	}
	v.edits = v.edits.With(edit)
}

// editsResponses reports whether personalise has anything to do even without hooks.
func (q *request) editsResponses() bool {
	return q.altSvc != nil || q.route != nil && len(q.route.responseHeaders) > 0
}

// personalise applies Alt-Svc, response_headers and the response hooks to the view of one client's answer.
// It reports false if a hook has denied that answer.
func (q *request) personalise(v *responseView, runHooks bool) (allowed bool) {
	if v.edits = v.edits[:0]; q.altSvc != nil { // an origin's would name the origin's ports
		v.edits = append(v.edits, field.Edit{Name: "Alt-Svc", Values: q.altSvc})
	}
	if q.route != nil {
		for _, edit := range q.route.responseHeaders {
			v.edits = v.edits.With(edit)
		}
	}
	if !runHooks {
		return true
	}
	was, refused := v.status, q.lookup.Denied()
	q.lookup.RunResponse(v)
	if !refused && q.lookup.Denied() {
		q.lookup.Outcome = engine.OutcomeDenied
		return false
	}
	v.reframe(was)
	return true
}

// fetchedView is an origin's response as fetched hooks see it.
type fetchedView struct {
	responseView
	request  *request
	response *http.Response
	ctx      context.Context
	// text is the decoded body, once it has been read or set.
	text     []byte
	replaced bool
	// partial is set if the origin has sent only a range of the body.
	partial bool
}

// runFetched shows a response to the fetched hooks, and makes their changes. If a hook denies
// the request, the response is closed and the error is errDenied.
func (q *request) runFetched(ctx context.Context, response *http.Response, arrived *arrival) error {
	if !q.lookup.WantsFetched() {
		return nil
	}
	was := response.StatusCode
	v := &fetchedView{responseView: responseView{status: was, header: response.Header}, request: q, response: response, ctx: ctx, partial: arrived.partial || arrived.useless}
	q.status = was
	if q.lookup.RunFetched(v); q.lookup.Denied() {
		_ = response.Body.Close()
		return errDenied
	}
	if v.replaced || http1.AllowsBody(was) != http1.AllowsBody(v.status) || v.partial && v.status != was {
		v.replaceBody()
		*arrived = arrival{originStatus: arrived.originStatus}
	}
	before := sharedLifetime(response.Header)
	v.edits.Apply(response.Header)
	response.StatusCode, q.status = v.status, v.status
	q.edited = v.replaced || v.status != was || len(v.edits) > 0
	q.editedLifetime = before == 0 && sharedLifetime(response.Header) > 0
	return nil
}

// sharedLifetime returns for how long a response says that a shared cache may reuse it.
func sharedLifetime(header http.Header) time.Duration {
	control, targeted := field.ResponseControl(header)
	lifetime, stated := field.Lifetime(header, control, targeted)
	if !stated || control.Private || control.NoStore {
		return 0
	}
	return lifetime + control.StaleWhileRevalidate.Value + control.StaleIfError.Value
}

func (v *fetchedView) replaceBody() {
	response := v.response
	_ = response.Body.Close()
	if !v.replaced || !http1.AllowsBody(v.status) {
		v.text = nil
	}
	response.Body, response.ContentLength = &bufferedBody{buffered: v.text}, int64(len(v.text))
	delete(response.Header, "Content-Encoding")
	delete(response.Header, "Content-Range")
	if delete(response.Header, "Content-Length"); http1.AllowsBody(v.status) {
		response.Header["Content-Length"] = []string{strconv.Itoa(len(v.text))}
	}
	field.WeakenETag(response.Header)
}

// Method implements engine.Response.
func (v *fetchedView) Method(name string) func([]engine.Value) (engine.Value, error) {
	switch name {
	case "body":
		return func([]engine.Value) (engine.Value, error) {
			err := v.ReadBody(v.ctx)
			return engine.Text(string(v.text)), err
		}
	case "set_body":
		return v.scriptSetBody
	}
	return v.responseView.Method(name)
}

// checkWhole refuses a body of which a hook would see only a part.
func (v *fetchedView) checkWhole() error {
	switch status := v.response.StatusCode; {
	case v.partial && v.status == status:
		return errors.New("the response is only a part of the body; remove the request's Range in a request hook")
	case status == http.StatusSwitchingProtocols:
		return errors.New("the response is a tunnel, and has no body")
	}
	return nil
}

// ReadBody waits for the whole body, within ctx and origin_timeout. Whatever comes of that, the client can still have all of it.
func (v *fetchedView) ReadBody(ctx context.Context) error {
	response := v.response
	tooLarge := fmt.Errorf("the body is larger than %d bytes", maxHookResponseBody)
	switch err := v.checkWhole(); {
	case err != nil, v.text != nil:
		return err
	case field.IsEventStream(response.Header):
		return errors.New("the response is an event stream, and has no end")
	case response.ContentLength > maxHookResponseBody && v.request.method != http.MethodHead:
		return tooLarge
	}
	source := response.Body.(upstream.Body)
	ctx, cancel := context.WithTimeout(ctx, v.request.route.origins.Timeout)
	defer cancel()
	defer context.AfterFunc(ctx, source.Interrupt)()
	raw, err := io.ReadAll(io.LimitReader(source, maxHookResponseBody+1))
	rest := &bufferedBody{buffered: raw, rest: source, end: err}
	switch response.Body = rest; {
	case err != nil:
		return fmt.Errorf("the body did not arrive: %w", err)
	case len(raw) > maxHookResponseBody:
		return tooLarge
	}
	if rest.end, v.text = io.EOF, raw; len(raw) > 0 {
		v.text, err = coding.Decode(raw, field.Joined(response.Header, "Content-Encoding"), maxHookResponseBody)
	}
	return err
}

func (v *fetchedView) scriptSetBody(args []engine.Value) (engine.Value, error) {
	switch err := v.checkWhole(); {
	case err != nil:
		return engine.Value{}, err
	case len(args) != 1 || args[0].Kind() != engine.TextValue:
		return engine.Value{}, errors.New("takes the new body, as a string")
	case len(args[0].Text()) > maxHookResponseBody:
		return engine.Value{}, fmt.Errorf("takes at most %d bytes", maxHookResponseBody)
	}
	v.text, v.replaced = []byte(args[0].Text()), true
	return engine.Value{}, nil
}

// bufferedBody is a body of which the start, or all, is in memory.
type bufferedBody struct {
	buffered []byte
	rest     upstream.Body // or nil
	// end, if set, is the error that rest has already returned.
	end error
}

func (b *bufferedBody) whole() bool { return b.rest == nil || b.end != nil }
func (b *bufferedBody) Ready() bool { return len(b.buffered) > 0 || b.whole() || b.rest.Ready() }

func (b *bufferedBody) Read(p []byte) (int, error) {
	if len(b.buffered) == 0 && !b.whole() {
		return b.rest.Read(p)
	}
	n := copy(p, b.buffered)
	if b.buffered = b.buffered[n:]; len(b.buffered) > 0 || !b.whole() {
		return n, nil
	}
	return n, cmp.Or(b.end, io.EOF)
}

func (b *bufferedBody) Interrupt() {
	if b.rest != nil {
		b.rest.Interrupt()
	}
}

func (b *bufferedBody) Close() error {
	if b.rest == nil {
		return nil
	}
	return b.rest.Close()
}

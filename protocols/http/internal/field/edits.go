package field

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
)

// Edit replaces all the lines of a field, given by its canonical name. With no values it removes the field.
type Edit struct {
	Name   string
	Values []string
}

// Edits are changes to a head that is itself left alone. No two have one name.
type Edits []Edit

// NewEdit checks a user's change. The value is text, a number, a list of those, or nil or false to remove the field.
func NewEdit(name string, value engine.Value) (Edit, error) {
	if !httpguts.ValidHeaderFieldName(name) {
		return Edit{}, fmt.Errorf("%s is not the name of a header", engine.Text(name))
	}
	edit := Edit{Name: http.CanonicalHeaderKey(name)}
	if edit.Name == "Content-Length" || edit.Name == "Trailer" || isHopByHop(edit.Name) {
		return Edit{}, fmt.Errorf("header %s cannot be changed, since it describes one connection or how the body is sent", edit.Name)
	}
	lines := value.Items()
	if value.Kind() != engine.ListValue && value.Kind() != engine.NilValue && !value.Equal(engine.Bool(false)) {
		lines = []engine.Value{value}
	}
	for _, line := range lines {
		text := line.Text()
		switch {
		case line.Kind() == engine.NumberValue:
			text = line.String()
		case line.Kind() != engine.TextValue:
			return Edit{}, fmt.Errorf("header %s must be a string or a list of strings, not %s", edit.Name, value)
		case !httpguts.ValidHeaderFieldValue(text):
			return Edit{}, fmt.Errorf("header %s = %s holds a line break or another character that HTTP forbids", edit.Name, line)
		}
		edit.Values = append(edit.Values, Trim(text))
	}
	return edit, nil
}

// NewEdits checks a table of changes, and returns them in order of name.
func NewEdits(table engine.Value) (edits Edits, err error) {
	for _, member := range table.Fields() {
		edit, err := NewEdit(member.Name, member.Value)
		if err != nil {
			return nil, err
		}
		if _, twice := edits.Find(edit.Name); twice {
			return nil, fmt.Errorf("header %s is given twice", edit.Name)
		}
		edits = append(edits, edit)
	}
	slices.SortFunc(edits, func(a, b Edit) int { return strings.Compare(a.Name, b.Name) })
	return edits, nil
}

// With returns the edits, changed in place, with one more.
func (e Edits) With(edit Edit) Edits {
	for i := range e {
		if e[i].Name == edit.Name {
			e[i] = edit
			return e
		}
	}
	return append(e, edit)
}

// Find returns the lines of a field, given by its canonical name, if it is edited.
func (e Edits) Find(name string) (values []string, edited bool) {
	for i := range e {
		if e[i].Name == name {
			return e[i].Values, true
		}
	}
	return nil, false
}

// Apply makes the changes to a header.
func (e Edits) Apply(header http.Header) {
	for _, edit := range e {
		if len(edit.Values) == 0 {
			delete(header, edit.Name)
		} else {
			header[edit.Name] = slices.Clip(edit.Values)
		}
	}
}

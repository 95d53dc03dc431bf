package remap

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
)

// maxWords bounds one rule, however many lines it runs over.
const maxWords = 4096

// Reader reads remap.config files.
type Reader struct {
	// Promote is the module that stands in for cache_promote.so.
	Promote *engine.ModuleSpec
	// Add takes each rule. Its error rejects the file.
	Add func(rule *Rule) error
	// Warn hears of what is skipped, with the file and line.
	Warn func(text string)
	// Dir is where .include finds relative names, at any depth.
	Dir string

	inclusions *inclusions
}

// word is a field of a rule, with the line that it stands on.
type word struct {
	text string
	line int
}

type lineError struct {
	line int
	err  error
}

func (e *lineError) Error() string { return fmt.Sprintf("%d: %v", e.line, e.err) }

func (w word) errorf(format string, args ...any) error {
	return &lineError{w.line, fmt.Errorf(format, args...)}
}

// Read parses a file. An error starts with name and the line.
func (r Reader) Read(name string, file io.Reader) error {
	if r.inclusions == nil {
		r.inclusions = new(inclusions)
	}
	warn := func(at word, text string) { r.Warn(fmt.Sprintf("%s:%d: %s", name, at.line, text)) }
	var words []word
	flush := func() error {
		defer func() { words = nil }()
		if len(words) == 0 {
			return nil
		}
		return r.readRule(words, warn)
	}
	err := textfile.Lines(file, func(number int, line []byte) error {
		fields, continued := splitLine(string(line))
		for _, text := range fields {
			words = append(words, word{text, number})
		}
		switch {
		case len(words) > maxWords:
			return words[0].errorf("a rule may have at most %d words", maxWords)
		case continued:
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	if _, located := errors.AsType[*lineError](err); located {
		return fmt.Errorf("%s:%w", name, err)
	} else if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// splitLine drops a remark. A line that is only a remark and ends in a backslash is an
// option taken out of a longer rule, so the rule goes on.
func splitLine(line string) (fields []string, continued bool) {
	line, continued = strings.CutSuffix(strings.TrimRightFunc(line, isBlank), `\`)
	fields = strings.FieldsFunc(line, isBlank)
	remark := slices.IndexFunc(fields, func(field string) bool { return field[0] == '#' })
	switch {
	case remark < 0:
		return fields, continued
	case remark > 0 && fields[remark-1] == `\`:
		return fields[:remark-1], true
	}
	return fields[:remark], continued
}

// isBlank includes the invisible characters that come with text copied from a page.
func isBlank(r rune) bool { return unicode.IsSpace(r) || r == '\u200B' || r == '\uFEFF' }

func (r Reader) readRule(words []word, warn func(word, string)) error {
	first := words[0]
	switch first.text[0] {
	case '.':
		return r.readDirective(words)
	case '@':
		return first.errorf(`%s belongs to no rule; end the line before it with \`, first.text)
	}
	if _, _, err := kindOf(strings.ToLower(first.text)); err != nil {
		return first.errorf("%w", err)
	}
	if len(words) < 3 || words[1].text[0] == '@' || words[2].text[0] == '@' {
		return first.errorf("a rule is TYPE FROM TO, and this one lacks a field")
	}
	from := words[1].text
	if before, _, _ := strings.Cut(from, "/"); before != "" && !strings.HasSuffix(before, ":") {
		from = "http://" + from // as Traffic Server does
	}
	rule, err := NewRule(first.text, from, words[2].text)
	if err != nil {
		return first.errorf("%w", err)
	}
	plugins, err := readOptions(rule, words[3:])
	if err != nil {
		return err
	}
	for _, p := range plugins {
		if err := r.applyPlugin(rule, p, warn); err != nil {
			return err
		}
	}
	if err := r.Add(rule); err != nil {
		return first.errorf("%w", err)
	}
	return nil
}

func readOptions(rule *Rule, words []word) (plugins []plugin, err error) {
	var action string
	for _, w := range words {
		name, text, _ := strings.Cut(w.text, "=")
		value := word{text, w.line}
		switch name = strings.ToLower(name); {
		case name[0] != '@':
			return nil, w.errorf("unexpected %s; options start with @", engine.Text(w.text))
		case !slices.Contains([]string{"@plugin", "@pparam", "@action", "@method", "@src_ip"}, name):
			return nil, w.errorf("unknown option %s; the options are @plugin, @pparam, @action, @method and @src_ip", engine.Text(name))
		case text == "":
			return nil, w.errorf("%s needs a value, as in %[1]s=VALUE", name)
		case name == "@plugin":
			plugins = append(plugins, plugin{name: value})
		case name == "@pparam" && len(plugins) == 0:
			return nil, w.errorf("@pparam must follow a @plugin")
		case name == "@pparam":
			last := &plugins[len(plugins)-1]
			last.params = append(last.params, value)
		case name == "@action" && action != "":
			return nil, w.errorf("a rule may have one @action")
		case name == "@action":
			if action = strings.ToLower(text); action != "allow" && action != "deny" {
				return nil, w.errorf("@action must be allow or deny, not %s", engine.Text(text))
			}
			rule.Filter.Deny = action == "deny"
		case name == "@method" && !httpguts.ValidHeaderFieldName(text):
			return nil, w.errorf("%s is not a method; give each method its own @method", engine.Text(text))
		case name == "@method":
			rule.Filter.Methods = append(rule.Filter.Methods, text)
		default:
			clients, err := ParseAddresses(text)
			if err != nil {
				return nil, w.errorf("@src_ip: %w", err)
			}
			rule.Filter.Clients = append(rule.Filter.Clients, clients...)
		}
	}
	return plugins, nil
}

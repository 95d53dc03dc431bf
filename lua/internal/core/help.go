package core

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

const helpWidth = 80

func bindHelp(rt *Runtime) {
	// The console shows userdata by its __tostring, so the text is neither quoted nor escaped.
	meta := rt.VM.L.SetFuncs(rt.VM.L.NewTable(), map[string]glua.LGFunction{"__tostring": func(L *glua.LState) int {
		text, _ := L.CheckUserData(1).Value.(string)
		return Results(L, glua.LString(text))
	}})
	rt.Function("annotations", "()", "Describes the API for the Lua language server, as the text of a definition file.", func(L *glua.LState) int {
		return Results(L, &glua.LUserData{Metatable: meta, Value: rt.annotations()})
	})
	rt.Function("help", "(topic)", "Describes the API, or one part: help(cache), help(cache.clear), help('predict').", func(L *glua.LState) int {
		return Results(L, &glua.LUserData{Metatable: meta, Value: strings.TrimRight(rt.helpOn(L, L.Get(1)), "\n")})
	})
}

func (rt *Runtime) helpOn(L *glua.LState, topic glua.LValue) string {
	if L.GetTop() == 0 {
		return rt.overview()
	}
	if topic == glua.LNil {
		return "That is nil. For a module that is not loaded, quote its name: help('predict')."
	}
	topics := rt.helpTopics()
	names := slices.Sorted(maps.Keys(topics))
	for _, name := range names {
		if t := topics[name]; topic == glua.LString(name) || topic == t.value {
			return t.text()
		}
	}
	name, isName := topic.(glua.LString)
	if !isName {
		return fmt.Sprintf("There is no help for this %s value; help() lists the topics.", topic.Type())
	}
	return fmt.Sprintf("There is no help for %s%s", engine.Text(string(name)), Suggestion(string(name), names))
}

type helpTopic struct {
	// value is the table or function that the topic is about, if there is one.
	value glua.LValue
	text  func() string
}

// helpTopics is keyed by dotted name.
func (rt *Runtime) helpTopics() map[string]helpTopic {
	topics := map[string]helpTopic{}
	add := func(name string, m member, value glua.LValue) {
		if m.usage == "" {
			value = nil
		}
		topics[name] = helpTopic{value, func() string { return m.describe(name + m.usage) }}
	}
	topics["settings"] = helpTopic{text: rt.listSettings}
	for _, class := range rt.classes {
		class.addTopics(topics)
	}
	for name, m := range rt.plain {
		add(name, m, rt.VM.L.G.Global.RawGetString(name))
	}
	for table, o := range rt.objects {
		topics[o.name] = helpTopic{table, func() string { return rt.describeObject(o) }}
		for name, m := range o.members {
			add(o.name+"."+name, m, o.values.RawGetString(name))
		}
	}
	for name, m := range rt.known {
		if m.Describe != nil {
			topics[name] = helpTopic{m.Table, m.Describe}
		}
	}
	return topics
}

func (rt *Runtime) overview() string {
	var tables, modules, functions, constants, libraries, others []string
	for _, class := range rt.classes {
		if class.Library {
			libraries = append(libraries, class.Name)
		} else {
			others = append(others, class.Name)
		}
	}
	for _, o := range rt.objects {
		m := rt.known[o.name]
		switch isModule := m != nil && !m.Permanent && m.Table == o.Table; {
		case isModule && m.Anchor, strings.Contains(o.name, "."): // only there for Knot's configs, or part of another
		case isModule:
			modules = append(modules, o.name)
		default:
			tables = append(tables, o.name)
		}
	}
	for name, m := range rt.known {
		if m.Describe != nil {
			modules = append(modules, name)
		}
	}
	for name, m := range rt.plain {
		if m.usage != "" {
			functions = append(functions, name)
		} else {
			constants = append(constants, name)
		}
	}
	for i, name := range modules {
		if rt.IsLoaded(name) {
			modules[i] += "*"
		}
	}
	list := func(title string, names []string) string {
		return HelpEntry(title, strings.Join(slices.Sorted(slices.Values(names)), " "))
	}
	return "Type Lua: an expression shows its value, and changes apply at once. Tab completes names.\n" +
		"For more, try help(cache), help(cache.explain), help('predict') or help('settings').\n\n" +
		list("Tables", tables) + list("Modules (* is loaded)", modules) + list("Functions", functions) + list("Constants", constants) +
		list("For writing modules, as in help('req')", others) + list("Libraries, as in help('hearth.http')", libraries)
}

func (rt *Runtime) describeObject(o *Object) string {
	text := HelpEntry(o.name, o.help)
	if m := rt.known[o.name]; m != nil && m.Table == o.Table && !m.Permanent && !rt.IsLoaded(o.name) {
		text += fmt.Sprintf("    Not loaded: modules.load('%s') loads it.\n", o.name)
	}
	text += "\n"
	for _, name := range o.names() {
		title := o.name + "." + name + o.members[name].usage
		if slot, loaded := rt.lineup().Slot(o.name); loaded {
			if value := slot.Options.Show(slot.Settings).Get(name); value.Kind() != engine.NilValue {
				option, _ := slot.Options.Find(name)
				title += " = " + option.Format(value)
			}
		}
		m := o.members[name]
		m.takes = nil // those are for the function's own help
		text += m.describe(title)
	}
	return text
}

func (m member) describe(title string) string {
	if m.option != nil {
		return HelpEntry(title, DescribeOption(*m.option))
	}
	text := HelpEntry(title, m.help)
	if m.takes != nil {
		text += "\n"
		for name, option := range flatten("", m.takes()) {
			text += HelpEntry(name, DescribeOption(option))
		}
	}
	return text
}

// listSettings has a line for each declared option, such as "cache.size = '100 MB'".
func (rt *Runtime) listSettings() string {
	var lines []string
	add := func(prefix string, options engine.Options) {
		for name, option := range flatten(prefix, options) {
			lines = append(lines, strings.TrimSuffix(name+" = "+defaultOf(option), " = "))
		}
	}
	for _, o := range rt.objects {
		for name, m := range o.members {
			if m.option != nil {
				add(o.name+".", engine.Options{*m.option})
			}
			if m.takes != nil {
				add(o.name+"."+name+": ", m.takes())
			}
		}
	}
	slices.Sort(lines)
	return "Every setting with its default. A name after a colon is an option of that function.\n\n" + strings.Join(lines, "\n")
}

// flatten yields options, and the members of those that are tables, by dotted name.
func flatten(prefix string, options engine.Options) iter.Seq2[string, engine.Option] {
	return func(yield func(string, engine.Option) bool) {
		for _, option := range options {
			if !yield(prefix+option.Name, option) {
				return
			}
			for name, field := range flatten(prefix+option.Name+".", option.Fields) {
				if !yield(name, field) {
					return
				}
			}
		}
	}
}

// HelpEntry is a title with a wrapped and indented paragraph under it.
func HelpEntry(title, paragraph string) string {
	const indent = "   "
	text, line := title+"\n", indent
	for word := range strings.FieldsSeq(paragraph) {
		if line != indent && len(line)+1+len(word) > helpWidth {
			text, line = text+line+"\n", indent
		}
		line += " " + word
	}
	if line == indent {
		return text
	}
	return text + line + "\n"
}

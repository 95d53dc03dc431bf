package core

import (
	"fmt"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// Class describes, for help and editors, something that is no global: what a hook
// is given, a library, or an object that a library returns.
type Class struct {
	// Name is the topic of help, and starts the names of the members.
	Name string
	// Type is the name for editors.
	Type string
	Help string
	// Methods is set if its functions are called with a colon.
	Methods bool
	// Open is set if it may have further members.
	Open    bool
	Members []Member
	// Parts are the classes that its functions return. Its help includes theirs.
	Parts []*Class
	// Library is set for what require gives, and Table, if not nil, is that.
	Library bool
	Table   *glua.LTable
}

// Member is a field or a function of a Class.
type Member struct {
	// Name has a dot for a member of a table within the class.
	Name string
	// Usage is a function's "(a, b)". A parameter may have a type: "(req: hearth.Request)".
	Usage string
	// Type is that of a field or of a function's results, as the Lua language server writes it.
	Type string
	Help string
	// Options declares the table that is a function's last argument.
	Options engine.Options
	// Call is the function itself, where its class is built from its members.
	Call glua.LGFunction
}

// DeclareClass adds a topic to help and to the annotations.
func (rt *Runtime) DeclareClass(c *Class) { rt.classes = append(rt.classes, c) }

func (c *Class) title(m Member) string {
	if m.Usage == "" {
		return c.Name + "." + m.Name
	}
	names, _ := m.parameters()
	separator := "."
	if c.Methods {
		separator = ":"
	}
	return c.Name + separator + m.Name + "(" + strings.Join(names, ", ") + ")"
}

func (m Member) parameters() (names, types []string) {
	for part := range strings.SplitSeq(strings.Trim(m.Usage, "()"), ", ") {
		if name, kind, _ := strings.Cut(part, ": "); name != "" {
			names, types = append(names, name), append(types, kind)
		}
	}
	return names, types
}

func (c *Class) describeMember(m Member) string {
	text := HelpEntry(c.title(m), m.Help)
	for _, option := range m.Options {
		text += HelpEntry("  option "+option.Name, DescribeOption(option))
	}
	return text
}

func (c *Class) describe() string {
	text := HelpEntry(c.Name, c.Help) + "\n"
	for _, class := range append([]*Class{c}, c.Parts...) {
		for _, m := range class.Members {
			text += class.describeMember(m)
		}
	}
	return text
}

func (c *Class) addTopics(topics map[string]helpTopic) {
	whole := helpTopic{text: c.describe}
	if c.Table != nil {
		whole.value = c.Table
	}
	topics[c.Name] = whole
	for _, m := range c.Members {
		topic := helpTopic{text: func() string { return c.describeMember(m) }}
		if c.Table != nil && m.Usage != "" && !strings.Contains(m.Name, ".") {
			topic.value = c.Table.RawGetString(m.Name)
		}
		topics[c.Name+"."+m.Name] = topic
		if c.Methods && m.Usage != "" {
			topics[c.Name+":"+m.Name] = topic
		}
	}
}

func (c *Class) annotate(out *strings.Builder) {
	var fields []string
	inner := map[string]*Class{}
	parts := slices.Clone(c.Parts)
	for _, m := range c.Members {
		if table, name, nested := strings.Cut(m.Name, "."); nested {
			if inner[table] == nil {
				inner[table] = &Class{Type: c.Type + "." + table, Help: "Part of " + c.Name + ".", Library: c.Library}
				parts, fields = append(parts, inner[table]), append(fields, table+" "+inner[table].Type)
			}
			m.Name = name
			inner[table].Members = append(inner[table].Members, m)
			continue
		}
		name := m.Name
		if c.Open || !c.Library && !c.Methods { // scripts write such tables themselves
			name += "?"
		}
		fields = append(fields, name+" "+c.memberType(out, m)+" "+m.Help)
	}
	if c.Open {
		fields = append(fields, "[string] any")
	}
	fmt.Fprintf(out, "\n---%s\n---@class %s\n---@field %s\n", c.Help, c.Type, strings.Join(fields, "\n---@field "))
	for _, part := range parts {
		part.annotate(out)
	}
}

// memberType writes the class of a function's options to out, if it has any.
func (c *Class) memberType(out *strings.Builder, m Member) string {
	if m.Usage == "" {
		return m.Type
	}
	names, types := m.parameters()
	if len(m.Options) > 0 {
		types[len(types)-1] = annotateOptions(out, c.Type+"."+m.Name, m.Options)
	}
	var parameters []string
	if c.Methods {
		parameters = []string{"self"}
	}
	for i, name := range names {
		switch {
		case name == "...":
			parameters = append(parameters, "...: any")
		case types[i] == "":
			parameters = append(parameters, name+"?: any")
		case len(m.Options) > 0 && i == len(names)-1:
			parameters = append(parameters, name+"?: "+types[i])
		default:
			parameters = append(parameters, name+": "+types[i])
		}
	}
	// Without the brackets, the first word of the help would name the last result.
	return "(" + strings.TrimSuffix("fun("+strings.Join(parameters, ", ")+"): "+m.Type, ": ") + ")"
}

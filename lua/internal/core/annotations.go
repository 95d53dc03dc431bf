package core

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// annotations writes the bindings as a definition file for the Lua language server.
func (rt *Runtime) annotations() string {
	var out strings.Builder
	out.WriteString("---@meta\n-- Written by: hearth ctl 'annotations()'\n")
	for _, name := range slices.Sorted(maps.Keys(rt.plain)) {
		annotate(&out, name, rt.plain[name], "", luaType(rt.VM.L.G.Global.RawGetString(name)))
	}
	objects := slices.SortedFunc(maps.Values(rt.objects), func(a, b *Object) int { return strings.Compare(a.name, b.name) })
	for _, o := range objects {
		rt.annotateObject(&out, o)
	}
	for _, class := range rt.classes {
		class.annotate(&out)
	}
	return strings.TrimRight(out.String(), "\n")
}

func (rt *Runtime) annotateObject(out *strings.Builder, o *Object) {
	var options engine.Options
	for _, name := range o.names() {
		if m := o.members[name]; m.option != nil && m.usage == "" {
			options = append(options, *m.option)
		}
	}
	class, optionsClass := "hearth."+o.name, ""
	if len(options) > 0 {
		optionsClass = annotateOptions(out, class, options)
		class += ": " + optionsClass
	}
	fmt.Fprintf(out, "\n---%s\n---@class %s\n", o.help, class)
	if o.Get != nil || o.Set != nil {
		out.WriteString("---@field [string] any\n")
	}
	fmt.Fprintf(out, "%s = {}\n", o.name)
	for _, name := range o.names() {
		if _, isOption := options.Find(name); isOption {
			continue
		}
		m, lastType := o.members[name], ""
		switch {
		case m.option != nil:
			m.help, lastType = DescribeOption(*m.option), optionType(*m.option)
		case m.takes != nil:
			lastType = annotateOptions(out, "hearth."+o.name+"."+name, m.takes())
		case name == "config":
			lastType = optionsClass
		}
		annotate(out, o.name+"."+name, m, lastType, luaType(o.values.RawGetString(name)))
	}
}

// annotateOptions declares a class with a field for each option, and returns its name.
func annotateOptions(out *strings.Builder, owner string, options engine.Options) string {
	fmt.Fprintf(out, "\n---@class %s.options\n", owner)
	for _, option := range options {
		fmt.Fprintf(out, "---@field %s? %s %s\n", option.Name, optionType(option), DescribeOption(option))
	}
	return owner + ".options"
}

// annotate declares a constant or property of valueType, or a function whose last
// argument is of lastType. Usage texts do not say which arguments are optional, so all are.
func annotate(out *strings.Builder, name string, m member, lastType, valueType string) {
	fmt.Fprintf(out, "\n---%s\n", m.help)
	if m.usage == "" {
		fmt.Fprintf(out, "---@type %s\n%s = nil\n", valueType, name)
		return
	}
	parameters := parameterNames(m.usage)
	for i, parameter := range parameters {
		switch {
		case lastType != "" && i == len(parameters)-1 && parameter != "...":
			fmt.Fprintf(out, "---@param %s? %s\n", parameter, lastType)
		case parameter != "...":
			fmt.Fprintf(out, "---@param %s? any\n", parameter)
		}
	}
	returned := "any ..."
	if name == "ttl_table" {
		returned = "hearth.TTLTable"
	}
	fmt.Fprintf(out, "---@return %s\nfunction %s(%s) end\n", returned, name, strings.Join(parameters, ", "))
}

// parameterNames reads "(a, b)"; from the first part that is not a name, the rest is "...".
func parameterNames(usage string) (names []string) {
	for part := range strings.SplitSeq(strings.Trim(usage, "()"), ",") {
		name := strings.TrimSpace(part)
		if strings.Trim(name, "abcdefghijklmnopqrstuvwxyz_") != "" || name == "function" || name == "end" {
			return append(names, "...")
		}
		if name != "" {
			names = append(names, name)
		}
	}
	if len(names) == 0 { // the functions of built-in modules do not name their arguments
		return []string{"..."}
	}
	return names
}

func luaType(value glua.LValue) string {
	if value == glua.LNil {
		return "any"
	}
	return value.Type().String()
}

func optionType(option engine.Option) string {
	text := "string"
	if len(option.Choices) > 0 {
		text = `"` + strings.Join(option.Choices, `"|"`) + `"`
	}
	switch option.Type {
	case engine.IntOption:
		return "integer"
	case engine.FloatOption:
		return "number"
	case engine.PercentOption, engine.RatioOption, engine.DurationOption, engine.SizeOption:
		return "number|string"
	case engine.BoolOption, engine.SwitchOption:
		return "boolean|0|1"
	case engine.ListOption, engine.SubnetsOption:
		return "(" + text + ")[]|" + text
	case engine.TableOption:
		return "table"
	case engine.TextOption:
	}
	return text
}

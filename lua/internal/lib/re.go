package lib

import (
	"regexp"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxCachedPatterns = 256
	maxPatternBytes   = 1 << 20
	maxMatches        = 1 << 20
)

// reLibrary gives each operation twice: re.match(text, pattern) and pattern:match(text).
func reLibrary(libs *Libraries) *core.Class {
	class := newClass[*regexp.Regexp](libs, "Pattern", "pattern")
	cached := map[string]*regexp.Regexp{}
	compile := func(L *glua.LState, n int) *regexp.Regexp {
		source := vm.CheckText(L, n)
		if pattern := cached[source]; pattern != nil {
			return pattern
		}
		if len(source) > maxPatternBytes {
			core.Raisef(L, "a pattern may have at most %d bytes", maxPatternBytes)
		}
		pattern, err := regexp.Compile(source)
		if err != nil {
			vm.Raise(L, err)
		}
		if len(cached) >= maxCachedPatterns {
			clear(cached)
		}
		cached[source] = pattern
		return pattern
	}
	library := &core.Class{
		Name: "hearth.re", Help: "Regular expressions in RE2's syntax, whose time is linear in the text.",
		Members: []core.Member{{
			Name: "compile", Usage: "(pattern)", Type: "hearth.Pattern", Help: "Returns a pattern, or raises an error.",
			Call: func(L *glua.LState) int { return core.Results(L, class.wrap(compile(L, 1))) },
		}, {
			Name: "escape", Usage: "(text)", Type: "string", Help: "Returns a pattern that matches just this text.",
			Call: func(L *glua.LState) int { return core.Results(L, glua.LString(regexp.QuoteMeta(vm.CheckText(L, 1)))) },
		}},
	}
	// Each call finds the text at 2, and any further argument at 3.
	add := func(name, more, returns, help string, call func(*regexp.Regexp, *glua.LState) int) {
		class.method(core.Member{Name: name, Usage: "(text" + more + ")", Type: returns, Help: help}, call)
		library.Members = append(library.Members, core.Member{
			Name: name, Usage: "(text, pattern" + more + ")", Type: returns, Help: help,
			Call: func(L *glua.LState) int {
				pattern := compile(L, 2)
				L.Replace(2, glua.LString(vm.CheckText(L, 1)))
				return call(pattern, L)
			},
		})
	}
	add("match", "", "string?, ...", "Returns the groups of the first match, the whole match if there are none, or nil.", reMatch)
	add("find", "", "integer?, integer?", "Returns where the first match starts and ends, or nil.", reFind)
	add("gmatch", "", "function", "Returns an iterator over what match gives for each match.", reGMatch)
	add("gsub", ", replacement", "string, integer", "Replaces each match by a text with $1 or ${name}, or by what a function returns. Also returns the count.", reGSub)
	add("split", "", "string[]", "Returns the parts between the matches.", reSplit)
	library.Parts = []*core.Class{class.Class}
	return library
}

// pushGroups gives false for a group that took no part, since nil would end a loop.
func pushGroups(L *glua.LState, text string, bounds []int) int {
	if len(bounds) > 2 {
		bounds = bounds[2:]
	}
	for i := 0; i < len(bounds); i += 2 {
		if bounds[i] < 0 {
			L.Push(glua.LFalse)
		} else {
			L.Push(glua.LString(text[bounds[i]:bounds[i+1]]))
		}
	}
	return len(bounds) / 2
}

func reMatch(pattern *regexp.Regexp, L *glua.LState) int {
	text := vm.CheckText(L, 2)
	if bounds := pattern.FindStringSubmatchIndex(text); bounds != nil {
		return pushGroups(L, text, bounds)
	}
	return core.Results(L, glua.LNil)
}

func reFind(pattern *regexp.Regexp, L *glua.LState) int {
	if bounds := pattern.FindStringIndex(vm.CheckText(L, 2)); bounds != nil {
		return core.Results(L, glua.LNumber(bounds[0]+1), glua.LNumber(bounds[1]))
	}
	return core.Results(L, glua.LNil)
}

func allMatches(pattern *regexp.Regexp, L *glua.LState) (text string, matches [][]int) {
	text = vm.CheckText(L, 2)
	if matches = pattern.FindAllStringSubmatchIndex(text, maxMatches+1); len(matches) > maxMatches {
		core.Raisef(L, "the pattern matches more than %d times", maxMatches)
	}
	return text, matches
}

func reGMatch(pattern *regexp.Regexp, L *glua.LState) int {
	text, matches := allMatches(pattern, L)
	return core.Results(L, L.NewFunction(func(L *glua.LState) int {
		if len(matches) == 0 {
			return 0
		}
		bounds := matches[0]
		matches = matches[1:]
		return pushGroups(L, text, bounds)
	}))
}

func reGSub(pattern *regexp.Regexp, L *glua.LState) int {
	text, matches := allMatches(pattern, L)
	replacement := func(bounds []int) string { return string(pattern.ExpandString(nil, vm.CheckText(L, 3), text, bounds)) }
	if fn, isFunction := L.Get(3).(*glua.LFunction); isFunction {
		replacement = func(bounds []int) string {
			L.Push(fn)
			L.Call(pushGroups(L, text, bounds), 1)
			defer L.Pop(1)
			if result, isText := vm.ToText(L.Get(-1)); isText {
				return result
			}
			return text[bounds[0]:bounds[1]]
		}
	}
	var out strings.Builder
	done := 0
	for _, bounds := range matches {
		out.WriteString(text[done:bounds[0]])
		out.WriteString(replacement(bounds))
		done = bounds[1]
		vm.CheckSize(L, out.Len())
		vm.CheckDeadline(L)
	}
	return core.Results(L, glua.LString(out.String()+text[done:]), glua.LNumber(len(matches)))
}

func reSplit(pattern *regexp.Regexp, L *glua.LState) int {
	parts := pattern.Split(vm.CheckText(L, 2), maxMatches+2)
	if len(parts) > maxMatches+1 {
		core.Raisef(L, "the pattern matches more than %d times", maxMatches)
	}
	list := L.CreateTable(len(parts), 0)
	for i, part := range parts {
		list.RawSetInt(i+1, glua.LString(part))
	}
	return core.Results(L, list)
}

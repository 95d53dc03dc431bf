package render

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/vm"
)

// run gives source the functions text, json and decode, and input as its argument.
func run(t *testing.T, source, input string) (string, error) {
	t.Helper()
	s := vm.New(vm.Options{})
	defer s.Close()
	for name, function := range map[string]func(L *lua.LState) lua.LValue{
		"text":   func(L *lua.LState) lua.LValue { return lua.LString(Text(L, L.Get(1))) },
		"json":   func(L *lua.LState) lua.LValue { return lua.LString(JSON(L, L.Get(1))) },
		"decode": func(L *lua.LState) lua.LValue { return FromJSON(L, L.CheckString(1)) },
	} {
		s.L.SetGlobal(name, s.L.NewFunction(func(L *lua.LState) int {
			L.Push(function(L))
			return 1
		}))
	}
	chunk, err := s.LoadString(source, "test")
	if err != nil {
		t.Fatal(err)
	}
	result, err := s.CallOne(time.Minute, chunk, lua.LString(input))
	return result.String(), err
}

func TestAwkwardValues(t *testing.T) {
	t.Parallel()
	for source, want := range map[string]string{
		`return json({ 1, 2, x = 0/0, [5] = print })`:                                 `{"1":1,"2":2,"5":null,"x":null}`,
		`return json({ 2^53, 0.1, '<\255>' })`:                                        `[9007199254740992,0.1,"<\ufffd>"]`,
		`return text('\27[2J')`:                                                       `'\027[2J'`,
		`local t = {} t[1] = t return text(t)`:                                        "a table that contains this one",
		`local t = {} t[1] = t return json(t)`:                                        "contains itself",
		`local t for i = 1, 200 do t = { t } end json(t)`:                             "nest more than 100 deep",
		`local shared = {} return json({ shared, shared })`:                           "[{},{}]",
		`return decode('{"a":')`:                                                      "invalid JSON",
		`return text(setmetatable({}, { __contents = function() return { 1 } end }))`: "{\n    1,\n}",
	} {
		got, err := run(t, source, "")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", source, got, want)
		}
	}
}

func FuzzJSONStaysValid(f *testing.F) {
	f.Add(`{"a":[1,2.5,null,{"b":"\u00e9"}],"":true}`)
	f.Add(`[1e308,-0,[]]`)
	f.Fuzz(func(t *testing.T, input string) {
		output, err := run(t, `return json(decode(...))`, input)
		if err == nil && !json.Valid([]byte(output)) || err != nil && strings.Contains(err.Error(), "internal error") {
			t.Errorf("%q gives %q, %v", input, output, err)
		}
	})
}

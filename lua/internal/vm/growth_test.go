package vm

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
)

func generatedConfig(lines int) string {
	var source strings.Builder
	source.WriteString("local t, list, sum = {}, {\n")
	for i := range lines {
		fmt.Fprintf(&source, "'item%d', { key%[1]d = -%[1]d.5, [%[1]d.25] = 'x%[1]d' .. %[1]d },\n", i)
	}
	source.WriteString("}, 0\nlocal function add(name, n) t[name] = n end\n")
	for i := range lines {
		fmt.Fprintf(&source, "add('name%d.example', %[1]d + 1) t['k%[1]d'], t[%[1]d.75] = 'v%[1]d' or 1, %[1]d == sum and 'w%[1]d'\n", i)
		fmt.Fprintf(&source, "g%d, h%[1]d = t.k%[1]d, 0 function f%[1]d() return g%[1]d end h%[1]d = f%[1]d and g%[1]d\n", i)
	}
	return source.String()
}

func TestManyLiteralsKeepTheirValues(t *testing.T) {
	t.Parallel()
	compareSource(t, generatedConfig(1500)+`
		for i = 0, 1499 do
			local record = list[2 * i + 2]
			print(list[2 * i + 1], record['key' .. i], record[i + 0.25], t['name' .. i .. '.example'], t['k' .. i], t[i + 0.75], _G['f' .. i](), _G['h' .. i])
		end
		print(select(2, pcall(function() error('on its own line') end)):match(':%d+:.*'))
		repeat local late = 1 until late for key, value in pairs{ 5 } do local function own() return own, key, value end print(select(2, own())) end
		print(debug.getinfo(1).currentline, t.k7, string.upper('late'), 2 ^ 0.5)`)
}

// The compiler's work for a literal grows with the constants that it has seen.
func TestCompilerSeesFewConstants(t *testing.T) {
	t.Parallel()
	var replaced literals
	if _, err := compileWith(&replaced, generatedConfig(1500), "config.lua"); err != nil {
		t.Fatal(err)
	}
	if len(replaced.replaced) < 1500*17 {
		t.Errorf("only %d literals had a stand-in", len(replaced.replaced))
	}
}

func TestLiteralsThatFoldAway(t *testing.T) {
	t.Parallel()
	var source strings.Builder
	for i := range 2 * mostPlainLiterals {
		fmt.Fprintf(&source, "if 'a%d' then end\n", i)
	}
	expect(t, newState(t), source.String()+"local t = { late = 'value' } return t.late", "value")
}

func TestLargeKeyIsLikeAnyOther(t *testing.T) { // not parallel, since it counts the process's allocations
	s := newState(t)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	expect(t, s, `local t = { 'a' }; t[60000000] = 1; t[2000000] = 2; table.insert(t, 9000000, 3)
		local keys = 0
		for _ in pairs(t) do keys = keys + 1 end
		return t[60000000], t[2000000], t[9000000], t[59999999], #t, keys`, "1,2,3,nil,1,4")
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 4<<20 {
		t.Errorf("allocated %d bytes", used)
	}
}

func TestListsGoOnPastTheDenseKeys(t *testing.T) {
	t.Parallel()
	s := newState(t)
	list := s.L.CreateTable(denseKeys, 0)
	for range denseKeys - 2 {
		Append(s.L, list, s.L.G.Global)
	}
	s.L.SetGlobal("t", list)
	expect(t, s, `local base = #t
		for i = 1, 50 do t[#t + 1] = i end
		for i = 51, 100 do table.insert(t, i) end
		table.insert(t, base + 1, 'first')
		local removed, last = table.remove(t, base + 2), table.remove(t)
		local iterate, visited = ipairs(t), 0
		for _ in iterate, t, base do visited = visited + 1 end
		for _ in next, t, base do visited = visited + 1 end
		return #t - base, table.getn(t) - base, removed, last, visited, table.concat(t, ' ', base + 1, base + 4), unpack(t, #t)`,
		"99,99,1,100,198,first 2 3 4,99")
	s.lastLength = 0
	if got := Length(s.L, list); got != denseKeys-2+99 {
		t.Errorf("a search found the length %d", got)
	}
}

func TestListsAcrossTheDenseBoundAgreeWithLua(t *testing.T) {
	t.Parallel()
	compareSource(t, fmt.Sprintf(`local bound, t, seed = %d, {}, 1
		local function random(n) seed = seed * 16807 %% 2147483647 return seed %% n + 1 end
		for i = 1, bound do t[i] = i end
		for step = 1, 600 do
			local place, grow = random(40) == 1 and random(3) or #t + 1 - random(5), random(10) > #t - bound + 5
			if random(3) == 1 then
				if grow then t[#t + 1] = -step else t[#t] = nil end
			elseif grow then table.insert(t, place, -step) else print(table.remove(t, place)) end
			print(#t, t[1], t[2], t[3], unpack(t, bound - 8, bound + 8))
			if step %% 200 == 0 then local n = 0 for _ in next, t, bound - 50 do n = n + 1 end print(n) end
		end
		while #t > bound - 1000 do t[#t] = nil end
		print(#t)
		for _, u in ipairs{ { 1, x = 1 }, { 1, 2, 3, x = 1, [6e7] = 2 } } do
			local last, n = #u, 0
			for key in pairs(u) do n = n + 1 if key == last then table.remove(u) end end
			print(n)
		end`, denseKeys))
}

func TestRandomProgramsAgreeWithLuaAfterManyLiterals(t *testing.T) {
	t.Parallel()
	g := generator{rand.New(rand.NewPCG(5, 6))}
	var script strings.Builder
	script.WriteString("local up local a, b, c, p, t = 3, nil, false, 5, { 4 }\n")
	for i := range mostPlainLiterals {
		fmt.Fprintf(&script, "up = 'c%d'\n", i)
	}
	script.WriteString("function id(...) return ... end keep = id function n(v) return type(v) == 'number' and v % 100 or 0 end\n")
	for range 1000 {
		if statement := g.expand("S", 2); !strings.Contains(statement, "not n(") { // which would add to a boolean
			fmt.Fprintf(&script, "do %s end print(a, b, c, p, up, global, t.x, t[1])\n", statement)
		}
	}
	compareSource(t, script.String())
}

func TestJumpsTooFarAreErrors(t *testing.T) {
	t.Parallel()
	body := strings.Repeat("f(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1)\n", 7000)
	for _, block := range []string{"for i = 1, 2 do %s end", "repeat %s until f()"} {
		if err := CheckSyntax("\n"+fmt.Sprintf(block, body), "c.lua"); err == nil || err.Error() != "c.lua:2: "+blockTooLong {
			t.Errorf("%s: %v", block, err)
		}
	}
	expect(t, newState(t), "local n = 0 local function f() n = n + 1 end for i = 1, 2 do "+body[:len(body)/10]+" end return n", "1400")

	const line, labels = "if n and n >= 0 then n = n > 0 and n + 1 or 1 end\n", 9
	source := "local n = 0 " + strings.Repeat(line, mostLabels/labels)
	expect(t, newState(t), source+"return n", fmt.Sprint(mostLabels/labels))
	if err := CheckSyntax(source+line, "c.lua"); err == nil || !strings.Contains(err.Error(), "too many conditions") {
		t.Errorf("one condition more: %v", err)
	}
}

func BenchmarkLoadConfig(b *testing.B) {
	for _, lines := range []int{1000, 10000} {
		b.Run(fmt.Sprint(3*lines, "lines"), func(b *testing.B) {
			source := generatedConfig(lines)
			for b.Loop() {
				if err := CheckSyntax(source, "config.lua"); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

package remap

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
)

func tableOf(t testing.TB, lines ...string) *Table {
	var list List
	for _, line := range lines {
		words := strings.Fields(line)
		rule, err := NewRule(words[0], words[1], "http://origin.test/")
		if err != nil {
			t.Fatal(err)
		}
		_ = list.Add(rule) // a repeated FROM is left out
	}
	return NewTable(list.Rules())
}

// matchInOrder is Match as the manual states it.
func matchInOrder(rules []*Rule, u URL, listeningPort int) *Rule {
	for _, kind := range []Kind{MapByListener, Map, Redirect} {
		asked := u
		if kind == MapByListener {
			asked.Port = listeningPort
		}
		for _, withHost := range []bool{true, false} {
			for _, r := range rules {
				if r.Kind == kind && (r.From.Host != "") == withHost && strings.HasPrefix(u.Path, r.From.Path) && r.Covers(asked) {
					return r
				}
			}
		}
	}
	return nil
}

func TestIndexMatchesInOrderAndHiddenRulesNeverMatch(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	paths := []string{"/", "/a", "/a/", "/a/b", "/b"}
	reported := 0
	for range 500 {
		var lines []string
		for range 6 {
			kind := pick("map", "map", "redirect", "map_with_recv_port")
			if random.IntN(3) == 0 {
				lines = append(lines, "regex_"+kind+" http://"+pick(`.*`, `(a|b)\.test`, `a\.TEST`, `.*\.test`, `a.(test|x)`, `(.*\.)?b\.test`)+pick(paths...))
			} else {
				lines = append(lines, kind+" "+pick("", "http://a.test", "https://a.test", "http://a.test:81", "http://b.test", "http://")+pick(paths...))
			}
		}
		table := tableOf(t, lines...)
		hidden := maps.Collect(table.Hidden())
		reported += len(hidden)
		for range 100 {
			u, _ := RequestURL(pick("http", "https"), pick("a.test", "a.test:81", "b.test", "x.b.test", "a.x", "c"), pick(paths...)+pick("", "x"))
			port := 80 + random.IntN(2)
			if got := table.Match(u, port); got != matchInOrder(table.Rules(), u, port) || hidden[got] != nil {
				t.Fatalf("%s on port %d matches %v (hidden: %t) among %q", u, port, got, hidden[got] != nil, lines)
			}
		}
	}
	if reported == 0 {
		t.Error("no rule was ever hidden")
	}
}

func TestHidden(t *testing.T) {
	t.Parallel()
	for rules, want := range map[string]int{
		"map /|map /a": 1, "map /a|map /": 0, "map /|map http://a.test/": 0, "map http://a.test/a|map http://a.test/ab": 1,
		"redirect http://a.test/old|map /": 1, `regex_map http://.*\.test/|map http://a.test/`: 1, "map http://a.test/|map https://a.test/a": 0,
		"regex_map http://a+/|regex_map http://a+/b": 1, "map_with_recv_port http://a.test/|map http://a.test/a": 0,
	} {
		if got := len(maps.Collect(tableOf(t, strings.Split(rules, "|")...).Hidden())); got != want {
			t.Errorf("%s: %d rules are hidden, want %d", rules, got, want)
		}
	}
}

func FuzzCleanPath(f *testing.F) {
	for _, seed := range []string{"/a/../b/", "//a%2f.%2e/%zz%", "/a/./b/..", `/a;b\c#d`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text = "/" + text
		if got, want := CleanPath(text), path.Clean(unescape(text)); got != want && got != want+"/" {
			t.Errorf("got %q, want %q", got, want)
		}
		if !slices.Contains(slices.Collect(readings(text)), CleanPath(text)) {
			t.Error("the clean path is not among the readings")
		}
	})
}

func BenchmarkMatch(b *testing.B) {
	for name, format := range map[string]string{"hosts": "map http://h%d.test/", "paths": "map /p%d/", "patterns": `regex_map http://(.*)\.r%d\.test/`} {
		for _, count := range []int{1, 20_000} {
			var lines []string
			for i := range count {
				lines = append(lines, fmt.Sprintf(format, i))
			}
			table := tableOf(b, append(lines, "map /")...)
			u, _ := RequestURL("http", "www.example.test", "/static/site.css")
			b.Run(fmt.Sprint(name, "=", count), func(b *testing.B) {
				for b.Loop() {
					table.Match(u, 80)
				}
			})
		}
	}
}

package respdiff_test

import (
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/protocols/resp"
	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// optioned are commands whose options move their keys: a start, the options that
// may follow in any order and number, and an end. A ? is a key or a name.
func optioned() [][3]string {
	return [][3]string{
		{"SORT list", "STORE ?,BY ?,GET ?,LIMIT 0 5,ALPHA,DESC", ""},
		{"SORT_RO list", "BY ?,GET ?,LIMIT 0 5,ALPHA", ""},
		{"GEORADIUS geo 0 0 9 km", "STORE ?,STOREDIST ?,COUNT 5,ASC", ""},
		{"GEORADIUSBYMEMBER geo store 9 km", "STORE ?,STOREDIST ?,COUNT 5,ASC", ""},
		{"GEOSEARCHSTORE ? geo FROMMEMBER store BYRADIUS 9 km", "STOREDIST,COUNT 5,ASC", ""},
		{"XREAD", "COUNT 1,COUNT 2", "STREAMS ? ? 0 0"},
		{"XREADGROUP GROUP ? ?", "COUNT 1,NOACK,GROUP ? ?", "STREAMS ? ? > >"},
		{"ZUNIONSTORE ? 2 geo ?", "WEIGHTS 1 2,AGGREGATE MAX", ""},
		{"ZINTERCARD 2 ? ?", "LIMIT 1", ""},
		{"LMPOP 2 ? ? LEFT", "COUNT 1", ""},
		{"COPY geo ?", "REPLACE,DB 0", ""},
		{"EVAL return(1) 2 ? ?", "?", ""},
		{"MIGRATE host 1 - 0 0", "COPY,REPLACE,AUTH ?,AUTH2 ? ?", "KEYS ? ?"},
		{"MIGRATE host 1 ? 0 0", "COPY,REPLACE,AUTH ?,AUTH2 ? ?", ""},
	}
}

// withOptions names keys like the options themselves.
func (g *generator) withOptions(form [3]string) []string {
	words := strings.Fields(form[0])
	for range g.IntN(5) {
		words = append(words, strings.Fields(pick(g, strings.Split(form[1], ",")...))...)
	}
	words = append(words, strings.Fields(form[2])...)
	for i, word := range words {
		switch word {
		case "?":
			words[i] = pick(g, "a", "b", "c", "store", "STOREDIST", "streams", "keys", "get", "auth", "group", "2")
		case "-":
			words[i] = ""
		}
	}
	return words
}

// misleadsGetkeys reports whether the request repeats the keyword that GETKEYS
// searches for. It may then take another one than the command does.
func misleadsGetkeys(words []string) bool {
	count := func(words []string, keywords ...string) (n int) {
		for _, word := range words {
			if slices.Contains(keywords, strings.ToLower(word)) {
				n++
			}
		}
		return n
	}
	switch words[0] {
	case "GEORADIUS", "GEORADIUSBYMEMBER":
		return count(words[5:], "store", "storedist") > 1
	case "SORT":
		return count(words, "store") > 1
	case "XREADGROUP":
		return count(words[4:len(words)-5], "streams") > 0
	}
	return false
}

func TestKeysAreThoseOfGetkeys(t *testing.T) {
	t.Parallel()
	redis, classify := harness.StartRedis(t), resp.Classifier()
	conn, listener := respconn.Dial(t, redis.Addr), respconn.Dial(t, redis.Addr)
	listener.Expect("HELLO 3; CLIENT TRACKING ON BCAST", "...; OK")
	do := func(words ...string) respconn.Value {
		_, _ = io.WriteString(conn, respconn.Encode(words...))
		return conn.Reply()
	}
	written := func() (keys []string) {
		listener.Send("PING")
		for notice := listener.Reply(); notice.Text != "PONG"; notice = listener.Reply() {
			keys = append(keys, texts(notice.Items[1])...)
		}
		return keys
	}
	compare := func(words []string) (got []string) {
		var args [][]byte
		for _, word := range words {
			args = append(args, []byte(word))
		}
		positions, _, _ := classify(args)
		for _, at := range positions {
			got = append(got, words[at])
		}
		want := do(append([]string{"COMMAND", "GETKEYS"}, words...)...)
		if !want.IsError() && !misleadsGetkeys(words) && !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(texts(want)))) {
			t.Errorf("seed %d: %q has the keys %q, and by GETKEYS %s", *seed, words, got, want)
		}
		return got
	}

	g := &generator{Rand: rand.New(rand.NewPCG(*seed, 0)), streamID: new(int)}
	for line := range strings.Lines(strings.TrimSpace(reads + strings.TrimPrefix(writes, "\n"))) {
		compare(g.expand(strings.TrimSpace(line)).words)
	}
	for range *pipelines / 10 {
		for _, form := range optioned() {
			words := g.withOptions(form)
			got := compare(words)
			switch words[0] {
			case "MIGRATE":
			case "XREADGROUP":
				if want := words[len(words)-4 : len(words)-2]; !slices.Equal(got, want) {
					t.Errorf("seed %d: %q has the keys %q", *seed, words, got)
				}
			default:
				conn.Expect("FLUSHALL; RPUSH list 1; GEOADD geo 0 0 store", "OK; 1; 1")
				written()
				do(words...)
				if changed := written(); slices.ContainsFunc(changed, func(key string) bool { return !slices.Contains(got, key) }) {
					t.Errorf("seed %d: %q has the keys %q, but wrote %q", *seed, words, got, changed)
				}
			}
		}
	}
}

func texts(list respconn.Value) (all []string) {
	for _, item := range list.Items {
		all = append(all, item.Text)
	}
	return all
}

package respdiff_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// step is one request and the number of values that answer it.
type step struct {
	words   []string
	replies int
	inline  bool
	// loose says how the reply is normalised; inner, how the members of an EXEC's are.
	loose string
	inner []string
}

func (s step) encode() string {
	if !s.inline {
		return respconn.Encode(s.words...)
	}
	var line strings.Builder
	for _, word := range s.words {
		line.WriteString(strconv.QuoteToASCII(word) + " ")
	}
	return line.String() + "\r\n"
}

// generator makes one client's pipelines. Each ends outside any transaction or subscription.
type generator struct {
	*rand.Rand
	protocol int
	cluster  bool
	// tag, if set, keeps every key in one slot.
	tag      string
	streamID *int
	// recent reads are repeated, so that the cache has hits.
	recent []step
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) anyTag() string {
	if g.tag != "" {
		return g.tag
	}
	return pick(g, "{a}", "{b}", "{c}")
}

func (g *generator) from(list string) step {
	s := g.expand(pick(g, strings.Split(strings.TrimSpace(list), "\n")...))
	if s.loose == "" && len(s.words) > 1 && g.IntN(40) == 0 {
		s.words = s.words[:len(s.words)-1]
	}
	s.inline = g.IntN(20) == 0
	return s
}

func (g *generator) expand(template string) step {
	template, loose, _ := strings.Cut(template, " | ")
	s, tag := step{words: strings.Fields(template), replies: 1, loose: loose}, g.anyTag()
	for i, word := range s.words {
		if len(word) == 2 && word[0] == '$' {
			s.words[i] = g.fill(word[1], tag)
		}
	}
	return s
}

func (g *generator) fill(kind byte, tag string) string {
	switch kind {
	case 'K':
		return g.fill('s', g.anyTag())
	case 'T':
		return g.fill('S', g.anyTag())
	case 'k':
		return g.fill(pick(g, []byte("sshlSzxgp")...), tag)
	case 'v':
		if g.IntN(60) == 0 {
			return strings.Repeat("long", 1+g.IntN(12))
		}
		return pick(g, "", "1", "42", "-7", "2.5", "text", "two words", "\r\n$3\r\n", "\x00\xff", "-ERR", "message")
	case 'f':
		return pick(g, "f1", "f2", "f3", "f4", "subscribe")
	case 'i':
		return strconv.Itoa(g.IntN(7) - 3)
	case 'n':
		return strconv.Itoa(1 + g.IntN(6))
	case 'd':
		return pick(g, "0", "1", "-2", "0.1", "1e3")
	case 't':
		return strconv.Itoa(4_000_000_000 + g.IntN(10))
	case 'X':
		*g.streamID++
		return strconv.Itoa(*g.streamID + 3 - g.IntN(3))
	}
	if strings.IndexByte("shx", kind) >= 0 && g.IntN(30) == 0 {
		kind = pick(g, []byte("shx")...) // the wrong type
	}
	return tag + string(kind) + pick(g, "1", "2")
}

func (g *generator) script(templates ...string) (steps []step) {
	for _, template := range templates {
		// A template may start with its number of replies.
		replies, err := strconv.Atoi(template[:1])
		if err != nil {
			replies = 1
		} else {
			template = template[1:]
		}
		s := g.expand(template)
		s.replies = replies
		steps = append(steps, s)
	}
	return steps
}

func (g *generator) read() step {
	if len(g.recent) > 0 && g.tag == "" && g.IntN(3) > 0 {
		return pick(g, g.recent...)
	}
	s := g.from(reads)
	if g.recent = append(g.recent, s); len(g.recent) > 12 {
		g.recent = g.recent[1:]
	}
	return s
}

func (g *generator) pipeline() (steps []step) {
	// RESET signs out, and Redis closes a stranger's connection if much output is pending. So it comes first.
	if g.IntN(15) == 0 {
		return slices.Concat(g.script(pick(g, "MULTI", "WATCH $s", "SUBSCRIBE one", "PING"), "RESET"), []step{g.read()},
			g.script("HELLO 3", "HELLO "+strconv.Itoa(g.protocol)+" AUTH default "+password+" SETNAME $f | hello"))
	}
	for range 1 + g.IntN(24) {
		switch n := g.IntN(100); {
		case n < 50:
			steps = append(steps, g.read())
		case n < 78:
			steps = append(steps, g.from(writes))
		case n < 82:
			steps = append(steps, g.from(keyless))
		case n < 87:
			steps = append(steps, g.from(wide))
		case n < 89 && !g.cluster:
			steps = append(steps, g.from(databases))
		case n < 95:
			steps = append(steps, g.transaction()...)
		default:
			steps = append(steps, g.scene()...)
		}
	}
	return steps
}

func (g *generator) transaction() (steps []step) {
	watches := g.IntN(3) == 0
	if watches && g.cluster || g.IntN(2) == 0 {
		g.tag = g.anyTag()
		defer func() { g.tag = "" }()
	}
	if watches {
		steps = append(g.script("WATCH $s $k"), g.from(pick(g, reads, writes)))
	}
	steps = append(steps, g.expand("MULTI"))
	var inner []string
	for range g.IntN(6) {
		s := g.from(pick(g, reads, reads, writes, writes, keyless))
		if !g.cluster && g.IntN(15) == 0 {
			s = g.from(pick(g, databases, "DBSIZE"))
		}
		inner, s.loose = append(inner, s.loose), ""
		if steps = append(steps, s); g.IntN(30) == 0 {
			steps = append(steps, g.expand(pick(g, "MULTI", "WATCH $s")))
		}
	}
	end := g.expand(pick(g, "EXEC", "EXEC", "EXEC", "EXEC", "DISCARD"))
	end.inner = inner
	return append(steps, end)
}

// scene is a stretch in which the connection is in a special state.
func (g *generator) scene() []step {
	hello := "HELLO " + strconv.Itoa(g.protocol)
	switch g.IntN(12) {
	case 0:
		return slices.Concat(g.script("2SUBSCRIBE one two", "PSUBSCRIBE t*", "PING", "PING $v"), []step{g.read()},
			g.script("UNSUBSCRIBE one", "UNSUBSCRIBE", "UNSUBSCRIBE", "PUNSUBSCRIBE"))
	case 1:
		return g.script("2SSUBSCRIBE a b", "GET $s", "SUBSCRIBE", "SUNSUBSCRIBE a", "PING", "SUNSUBSCRIBE", "SUNSUBSCRIBE")
	case 2:
		return g.script("0CLIENT REPLY OFF", "0SET $s $v", "0GET $s", "0NOSUCHCOMMAND", "CLIENT REPLY ON")
	case 3:
		return g.script("0CLIENT REPLY SKIP", "0"+pick(g, "GET $s", "INCR $s"), "GET $s")
	case 4:
		return append(append(g.script("HELLO "+strconv.Itoa(5-g.protocol)+" | hello"), g.read(), g.read()), g.expand(hello+" | hello"))
	case 5:
		return slices.Concat(g.script("AUTH reader secret"), []step{g.read(), g.read(), g.from(writes)},
			g.script("ACL WHOAMI", "AUTH default wrong", "GET $s", "AUTH default "+password))
	case 6:
		return g.script("PSUBSCRIBE __keyevent@0__:evicted", "PUNSUBSCRIBE")
	case 7:
		return slices.Concat(g.script("CLIENT TRACKING ON OPTIN", "CLIENT CACHING YES", "GET never-written", "CLIENT TRACKINGINFO"),
			[]step{g.read()}, g.script("CLIENT TRACKING OFF"))
	case 8:
		return g.script("CLIENT ID | shape", "CLIENT NO-EVICT ON", "INFO keyspace | shape")
	case 9:
		if g.IntN(4) == 0 {
			return g.script(pick(g, "FLUSHALL", "FLUSHDB"))
		}
	case 10:
		if !g.cluster {
			return g.script("SWAPDB 0 1")
		}
	}
	big := step{words: []string{"SET", "{a}big", strings.Repeat("x", g.IntN(200_000))}, replies: 1}
	return append([]step{big}, g.script("GET {a}big", "MGET $K {a}big $K")...)
}

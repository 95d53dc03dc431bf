package wire

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
)

// readRequests feeds the input to a parser step bytes at a time, and describes what comes out.
func readRequests(p Parser, input string, step int) (seen []string) {
	for used, end := 0, 0; end < len(input); {
		end = min(end+step, len(input))
		for {
			n, err := p.Next([]byte(input[used:end]))
			if err != nil {
				return append(seen, err.Error())
			}
			if n == 0 {
				break
			}
			used += n
			seen = append(seen, fmt.Sprintf("%q", p.Args))
		}
	}
	return seen
}

func requestCases() map[string]string {
	const bad = "Protocol error: "
	return map[string]string{
		"*2\r\n$3\r\nGET\r\n$0\r\n\r\n":            `["GET" ""]`,
		"*1\r\n$12\r\nab\r\n*1\r\n$1\r\n\r\n":      `["ab\r\n*1\r\n$1\r\n"]`,
		"*2\r\n$3\r\nget\r\n$10\r\n0123456789\r\n": `["get" "0123456789"]`,
		"*0\r\n*-1\r\n\r\nPING\n":                  `[] [] [] ["PING"]`,
		"SET\tk \"a b\\x41\\n\" 'c\\'d'\r\n":       `["SET" "k" "a bA\n" "c'd"]`,
		"a\"b c\" \"\"\r\n":                        `["ab c" ""]`,
		"*300000000\r\n":                           ``,
		"GET \"k\r\n":                              bad + "unbalanced quotes in request",
		"GET \"k\"x\r\n":                           bad + "unbalanced quotes in request",
		"*01\r\n":                                  bad + "invalid multibulk length",
		"*2147483648\r\n":                          bad + "invalid multibulk length",
		"*1\r\n$9223372036854775807\r\nx\r\n":      bad + "invalid bulk length",
		"*1\r\n$99999999999999999999\r\nx\r\n":     bad + "invalid bulk length",
		"*1\r\n$-2\r\n":                            bad + "invalid bulk length",
		"PING\r\n*1\r\n:1\r\n":                     `["PING"] ` + bad + "expected '$', got ':'",
	}
}

func TestRequestsReadAlikeHoweverTheyAreCut(t *testing.T) {
	for input, want := range requestCases() {
		for step := 1; step <= len(input); step++ {
			if got := strings.Join(readRequests(Parser{}, input, step), " "); got != want {
				t.Fatalf("%q in steps of %d: got %s, want %s", input, step, got, want)
			}
		}
	}
}

func TestRequestLimits(t *testing.T) {
	long := strings.Repeat("1", 11)
	for _, c := range []struct {
		parser Parser
		input  string
		want   ProtocolError
	}{
		{Parser{MaxInline: 10}, long, "too big inline request"},
		{Parser{MaxInline: 10}, "*" + long, "too big mbulk count string"},
		{Parser{MaxInline: 10}, "*1\r\n$" + long, "too big bulk count string"},
		{Parser{MaxBulk: 10}, "*1\r\n$11\r\n", "invalid bulk length"},
		{Parser{MaxBulk: 10}, "*1\r\n$11\r\n" + long + "\r\n", "invalid bulk length"},
		{Parser{Unauthenticated: true}, "*11\r\n" + strings.Repeat("$1\r\nk\r\n", 11), ErrUnauthenticatedCount},
		{Parser{Unauthenticated: true}, "*11\r\n", ErrUnauthenticatedCount},
		{Parser{Unauthenticated: true}, "*1\r\n$16385\r\n", ErrUnauthenticatedBulk},
	} {
		if _, err := c.parser.Next([]byte(c.input)); !errors.Is(err, c.want) {
			t.Errorf("%q: got %v, want %v", c.input, err, c.want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	for input := range requestCases() {
		f.Add(input, uint8(0))
	}
	f.Fuzz(func(t *testing.T, input string, step uint8) {
		if len(input) > 4096 {
			return
		}
		whole, cut := readRequests(Parser{}, input, len(input)), readRequests(Parser{}, input, int(step)+1)
		if fmt.Sprint(whole) != fmt.Sprint(cut) {
			t.Fatalf("whole: %s\ncut: %s", whole, cut)
		}
		// What is passed on must read as the same request, or Redis would run another.
		var p Parser
		n, _ := p.Next([]byte(input))
		if size, nameSize := Measure([]byte(input)); size > 0 && (size != n || nameSize != len(p.Args[0])) {
			t.Fatalf("%s is measured as %d bytes with a name of %d", whole[0], size, nameSize)
		}
		if n > 0 {
			if again := readRequests(Parser{}, string(p.Frame), len(p.Frame)); len(again) != 1 || again[0] != whole[0] {
				t.Fatalf("%s is passed on as %s", whole[0], again)
			}
		}
	})
}

func replyCases() []string {
	return []string{
		"+OK\r\n", "-ERR no\r\n", ":-1\r\n", "_\r\n", ",1.5\r\n", "#t\r\n", "(123456789012345678901234567890\r\n",
		"$-1\r\n", "*-1\r\n", "$0\r\n\r\n", "$4\r\n\r\n\r\n\r\n", "!3\r\nERR\r\n", "=7\r\ntxt:abc\r\n", "*0\r\n",
		"%1\r\n+a\r\n~2\r\n:1\r\n*1\r\n_\r\n", ">2\r\n+invalidate\r\n_\r\n", "|1\r\n+ttl\r\n:1\r\n$1\r\nv\r\n", "*2\r\n|0\r\n:1\r\n:2\r\n",
	}
}

func TestRepliesAreFramedAtAnyCut(t *testing.T) {
	all := strings.Join(replyCases(), "")
	for _, source := range []io.Reader{strings.NewReader(all), iotest.OneByteReader(strings.NewReader(all))} {
		reader := NewReader(source, 100)
		for _, want := range replyCases() {
			if got, err := reader.Value(); string(got.Raw) != want {
				t.Fatalf("got %q, %v; want %q", got.Raw, err, want)
			}
		}
	}
}

func TestBadReplies(t *testing.T) {
	for _, input := range []string{"HTTP/1.1 400\r\n", "$-2\r\n", "%-1\r\n", "$x\r\n", "*1\n", "$9223372036854775807\r\n", strings.Repeat("*1\r\n", maxDepth+1) + "_\r\n"} {
		if _, err := Parse([]byte(input)); !errors.Is(err, ErrBadReply) {
			t.Errorf("%.40q: got %v", input, err)
		}
	}
	if _, err := NewReader(strings.NewReader("$9\r\n123456789\r\n"), 10).Next(); !errors.Is(err, ErrReplyTooLarge) {
		t.Errorf("a long reply: got %v", err)
	}
}

func FuzzReply(f *testing.F) {
	for _, input := range replyCases() {
		f.Add([]byte(input))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		value, err := Parse(input)
		cut, cutErr := NewReader(iotest.OneByteReader(bytes.NewReader(input)), math.MaxInt).Value()
		if (err == nil) != (cutErr == nil) || !bytes.Equal(value.Raw, cut.Raw) {
			t.Fatalf("whole: %q, %v; cut: %q, %v", value.Raw, err, cut.Raw, cutErr)
		}
	})
}

func FuzzParseInt(f *testing.F) {
	for _, text := range []string{"0", "-0", "+1", "007", "9223372036854775807", "9223372036854775808", "-9223372036854775808"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseInt(text, 10, 64)
		if got, valid := ParseInt([]byte(text)); valid != (err == nil && strconv.FormatInt(want, 10) == text) || valid && got != want {
			t.Fatalf("got %d, %v", got, valid)
		}
	})
}

package redispool

import (
	"bufio"
	"strings"
	"testing"
)

func read(text string) string {
	value, err := readReply(bufio.NewReader(strings.NewReader(text)), 1000)
	if err != nil {
		return "error: " + err.Error()
	}
	return value.String()
}

func TestReplies(t *testing.T) {
	for text, want := range map[string]string{
		"+OK\r\n": "'OK'", ":-3\r\n": "-3", "$0\r\n\r\n": "''", "$-1\r\n": "nil", "*-1\r\n": "nil", "-ERR no\r\n": "error: ERR no",
		"*3\r\n$-1\r\n*0\r\n-ERR\r\n":            "{ false, {}, { err = 'ERR' } }",
		"$9223372036854775807\r\n":               "error: the reply is larger than max_size, 1000 bytes",
		"*99\r\n" + strings.Repeat(":1\r\n", 99): "error: the reply is larger than max_size, 1000 bytes",
		"$5\r\nab":                               "error: the server closed the connection",
		"$1\r\nabc\r\n":                          "error: the server does not speak RESP",
		"HTTP/1.1 400\r\n":                       "error: the server does not speak RESP",
		strings.Repeat("*1\r\n", 40):             "error: the server does not speak RESP",
	} {
		if got := read(text); got != want {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func FuzzReply(f *testing.F) {
	f.Add("*2\r\n$1\r\na\r\n:1\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		if got := read(text); len(got) > 20000 {
			t.Errorf("a reply of %d bytes passed a limit of 1000", len(got))
		}
	})
}

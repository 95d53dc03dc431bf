package wire

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tidwall/redcon"
)

// redcon is an independent reader of requests. It is trusted with well-formed input only.
func TestParserAgreesWithRedcon(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(alphabet string, least int) []byte {
		text := make([]byte, least+random.IntN(1<<random.IntN(9)))
		for i := range text {
			text[i] = alphabet[random.IntN(len(alphabet))]
		}
		return text
	}
	var input []byte
	for range 2000 {
		count := 1 + random.IntN(1<<random.IntN(8))
		if random.IntN(4) > 0 {
			input = redcon.AppendArray(input, count)
			for range count {
				input = redcon.AppendBulk(input, word("ab *$\r\n\x00\xff\"019", 0))
			}
			continue
		}
		input = append(input, word("abc", 1)...)
		for range count - 1 {
			if random.IntN(2) == 0 {
				input = fmt.Appendf(input, " %s", word("abc:019", 1))
			} else {
				input = fmt.Appendf(input, ` "%s"`, word("ab 0", 1))
			}
		}
		input = append(input, "\r\n"...)
	}
	var parser Parser
	for len(input) > 0 {
		complete, want, _, rest, err := redcon.ReadNextCommand(input, nil)
		if !complete || err != nil {
			t.Fatalf("redcon cannot read %.80q: %v", input, err)
		}
		length := len(input) - len(rest)
		part := input[:random.IntN(length)]
		if n, err := parser.Next(part); n != 0 || err != nil {
			t.Fatalf("%q is incomplete, but gives %d, %v", part, n, err)
		}
		if n, err := parser.Next(input); n != length || !slices.EqualFunc(parser.Args, want, bytes.Equal) {
			t.Fatalf("%q: got %q in %d bytes, %v; redcon has %q", input[:length], parser.Args, n, err, want)
		}
		input = rest
	}
}

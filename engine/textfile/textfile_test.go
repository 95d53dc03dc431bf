package textfile

import (
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

func readLines(r io.Reader) (lines []string, err error) {
	err = Lines(r, func(_ int, line []byte) error {
		lines = append(lines, string(line))
		return nil
	})
	return lines, err
}

func TestEveryWayOfSavingGivesTheSameLines(t *testing.T) {
	const text = "one\r\ncafé\r\n"
	wide := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
		return encoded
	}
	for name, saved := range map[string]string{
		"CRLF": text, "CR": "one\rcafé\r", "no last end": "one\ncafé", "mark": "\xEF\xBB\xBF" + text, "Latin-1": "one\ncaf\xE9\n",
		"UTF-16LE": wide(unicode.LittleEndian, unicode.UseBOM), "UTF-16BE without a mark": wide(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		if lines, err := readLines(strings.NewReader(saved)); err != nil || !slices.Equal(lines, []string{"one", "café"}) {
			t.Errorf("%s: got %q, %v", name, lines, err)
		}
	}
}

func TestALongLineIsNamed(t *testing.T) {
	_, err := readLines(strings.NewReader("a\n" + strings.Repeat("b", MaxLine+1)))
	if err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Fatalf("got %v", err)
	}
}

func FuzzLines(f *testing.F) {
	f.Add("\xFF\xFEa\x00\r\x00\n\x00")
	f.Add("a\r\n\xE9\rb")
	f.Fuzz(func(t *testing.T, text string) {
		whole, _ := readLines(strings.NewReader(text))
		split, _ := readLines(iotest.OneByteReader(strings.NewReader(text)))
		if joined := strings.Join(whole, " "); !slices.Equal(whole, split) || !utf8.ValidString(joined) || strings.ContainsAny(joined, "\r\n") {
			t.Fatalf("got %q at once and %q byte by byte", whole, split)
		}
	})
}

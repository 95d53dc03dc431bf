// Package textfile reads text files as people and their editors save them.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxLine is the longest line that Lines accepts, in bytes.
const MaxLine = 1 << 20

// NewReader returns the text of r without a byte-order mark, as UTF-8 if it was
// UTF-16 or UTF-32. Other bytes and line ends pass unchanged.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, _ := buffered.Peek(4) // an error comes back with the first read
	if bytes.HasPrefix(head, []byte("\xEF\xBB\xBF")) {
		_, _ = buffered.Discard(3) // they are in the buffer
	} else if wide := wideEncoding(head); wide != nil {
		return wide.NewDecoder().Reader(buffered)
	}
	return buffered
}

// wideEncoding knows UTF-16 without a mark by the zero halves of ASCII letters.
func wideEncoding(head []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	zeros := func(at int) bool {
		return len(head) == 4 && head[at] == 0 && head[at+2] == 0 && head[1-at] != 0 && head[3-at] != 0
	}
	switch {
	case starts("\xFF\xFE\x00\x00"), starts("\x00\x00\xFE\xFF"):
		return utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case starts("\xFF\xFE"), zeros(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case starts("\xFE\xFF"), zeros(0):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// Lines calls visit with each line of r, numbered from 1, without its end (LF,
// CRLF or CR). A line that is not UTF-8 is read as Windows-1252, which covers
// Latin-1. The line is valid during the call only. An error from visit ends the
// reading and is returned as it is.
func Lines(r io.Reader, visit func(number int, line []byte) error) error {
	scanner := bufio.NewScanner(NewReader(r))
	scanner.Buffer(nil, MaxLine)
	scanner.Split(splitLines)
	number := 0
	for scanner.Scan() {
		number++
		// A mark inside a file is left from joining two; old tools end a file with ^Z.
		line := bytes.TrimSuffix(bytes.TrimPrefix(scanner.Bytes(), []byte("\xEF\xBB\xBF")), []byte("\x1A"))
		if !utf8.Valid(line) {
			line, _ = charmap.Windows1252.NewDecoder().Bytes(line) // every byte has a meaning
		}
		if err := visit(number, line); err != nil {
			return err
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("line %d is longer than %d bytes", number+1, MaxLine)
	}
	return scanner.Err()
}

func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexAny(data, "\r\n")
	switch {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && end == len(data)-1 && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	}
	return end + 1, data[:end], nil
}

// Read returns a whole file, decoded as by Lines, with LF after every line. A
// text of more than limit bytes is an error.
func Read(path string, limit int) (string, error) {
	file, err := os.Open(path) // the operator names the file
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }() // only read
	var text strings.Builder
	err = Lines(file, func(_ int, line []byte) error {
		if text.Len()+len(line) > limit {
			return fmt.Errorf("larger than %d bytes", limit)
		}
		text.Write(line)
		return text.WriteByte('\n')
	})
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text.String(), nil
}

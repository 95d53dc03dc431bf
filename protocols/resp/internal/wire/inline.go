package wire

import (
	"bytes"
	"encoding/hex"
	"strings"
)

func (p *Parser) inline(input []byte) (int, error) {
	end := bytes.IndexByte(input[p.scanned:], '\n')
	if end < 0 {
		if p.scanned = len(input); len(input) > p.maxInline() {
			return 0, ProtocolError("too big inline request")
		}
		return 0, nil
	}
	end += p.scanned
	p.scanned = 0
	line := bytes.TrimSuffix(input[:end], []byte("\r"))
	for {
		if line = bytes.TrimLeft(line, spaces); len(line) == 0 {
			break
		}
		word, rest, balanced := cutWord(line)
		if !balanced {
			return 0, ProtocolError("unbalanced quotes in request")
		}
		p.Args, line = append(p.Args, word), rest
	}
	p.Frame = AppendCommand(nil, p.Args...)
	return end + 1, nil
}

const spaces = " \t\n\v\f\r"

// cutWord reads one word. A quote may open anywhere in it, and must end it.
func cutWord(line []byte) (word, rest []byte, balanced bool) {
	end := bytes.IndexAny(line, " \t\r\"'")
	if end < 0 {
		return line, nil, true
	}
	quote := line[end]
	if quote != '"' && quote != '\'' {
		return line[:end:end], line[end:], true
	}
	word = append([]byte{}, line[:end]...)
	for rest = line[end+1:]; len(rest) > 0; {
		if rest[0] == quote {
			return word, rest[1:], len(rest) == 1 || strings.IndexByte(spaces, rest[1]) >= 0
		}
		c, size := unescape(rest, quote)
		word, rest = append(word, c), rest[size:]
	}
	return nil, nil, false
}

// unescape returns the first character of quoted text, and how many bytes spell it.
func unescape(text []byte, quote byte) (c byte, size int) {
	if text[0] != '\\' || len(text) == 1 || quote == '\'' && text[1] != '\'' {
		return text[0], 1
	}
	if len(text) >= 4 && text[1] == 'x' {
		var decoded [1]byte
		if _, err := hex.Decode(decoded[:], text[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}

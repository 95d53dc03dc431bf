package wire

import (
	"strconv"
	"strings"

	"github.com/tidwall/redcon"
)

// AppendCommand appends a request.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendHeader appends the line that opens a value of that kind and size.
func AppendHeader(dst []byte, kind byte, size int) []byte {
	return append(strconv.AppendInt(append(dst, kind), int64(size), 10), '\r', '\n')
}

// AppendArray appends the header of an array.
func AppendArray(dst []byte, size int) []byte { return redcon.AppendArray(dst, size) }

// AppendMap appends the header of a map, which in protocol 2 is a flat array.
func AppendMap(dst []byte, pairs, protocol int) []byte {
	if protocol == 3 {
		return AppendHeader(dst, '%', pairs)
	}
	return AppendArray(dst, 2*pairs)
}

// AppendBulk appends a bulk string.
func AppendBulk[T string | []byte](dst []byte, text T) []byte {
	return redcon.AppendBulk(dst, []byte(text))
}

// AppendVerbatim appends a verbatim string of protocol 3, whose text starts with a format such as "txt:".
func AppendVerbatim(dst []byte, text string) []byte {
	return append(append(AppendHeader(dst, '=', len(text)), text...), '\r', '\n')
}

// AppendOK appends the status OK.
func AppendOK(dst []byte) []byte { return redcon.AppendOK(dst) }

// Error returns an error reply, whose text starts with a code such as ERR.
func Error(text string) []byte { return AppendError(nil, text) }

// Command returns a request.
func Command(words ...string) []byte { return AppendCommand(nil, words...) }

// AppendInt appends an integer.
func AppendInt(dst []byte, n int64) []byte { return redcon.AppendInt(dst, n) }

// AppendStatus appends a simple string, with any line ends turned into spaces.
func AppendStatus(dst []byte, text string) []byte { return redcon.AppendString(dst, oneLine(text)) }

// AppendError appends an error, whose text starts with a code such as ERR.
func AppendError(dst []byte, text string) []byte { return redcon.AppendError(dst, oneLine(text)) }

// AppendNull appends what stands for a missing string in the protocol.
func AppendNull(dst []byte, protocol int) []byte {
	if protocol == 3 {
		return append(dst, "_\r\n"...)
	}
	return redcon.AppendNull(dst)
}

func oneLine(text string) string {
	return strings.ReplaceAll(strings.ReplaceAll(text, "\r", " "), "\n", " ")
}

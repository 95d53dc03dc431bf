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
	return append(append(AppendHeader(dst, '$', len(text)), text...), '\r', '\n')
}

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

package field

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// MaxRanges is the most parts that a request is given; for more, it gets the whole.
const MaxRanges = 32

// ByteRange is one member of a Range. First is -1 for the last Last bytes, and Last is -1 for all from First on.
type ByteRange struct{ First, Last int64 }

// ParseRange returns nil unless the value is a valid list of up to MaxRanges ranges of bytes (RFC 9110, 14.1.2).
func ParseRange(value string) (ranges []ByteRange) {
	unit, list, _ := strings.Cut(value, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil
	}
	for member := range Members(list) {
		first, last, dashed := strings.Cut(member, "-")
		r, valid := ByteRange{-1, -1}, dashed && first+last != "" && len(ranges) < MaxRanges
		if valid && first != "" {
			r.First, valid = parsePosition(first)
		}
		if valid && last != "" {
			r.Last, valid = parsePosition(last)
		}
		if !valid || r.Last >= 0 && r.Last < r.First {
			return nil
		}
		ranges = append(ranges, r)
	}
	return ranges
}

// maxPosition is beyond any body, and leaves room to add to it.
const maxPosition = math.MaxInt64 / 2

func parsePosition(text string) (int64, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseInt(text, 10, 64) // too many digits give the largest number
	return min(n, maxPosition), true
}

// Span is the bytes from Start up to End.
type Span struct{ Start, End int64 }

// Resolve returns what the ranges select of a body, without those that select nothing.
func Resolve(ranges []ByteRange, length int64) (spans []Span) {
	for _, r := range ranges {
		span := Span{r.First, length}
		if r.First < 0 {
			span.Start = max(length-r.Last, 0)
		} else if r.Last >= 0 {
			span.End = min(r.Last+1, length)
		}
		if span.Start < span.End {
			spans = append(spans, span)
		}
	}
	return spans
}

// ContentRange returns the field's value for the span of a body.
func (s Span) ContentRange(length int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.End-1, length)
}

// ParseContentRange reads the Content-Range of a 206 that states the whole length.
func ParseContentRange(value string) (span Span, length int64, valid bool) {
	unit, rest, _ := strings.Cut(value, " ")
	positions, total, _ := strings.Cut(rest, "/")
	first, last, _ := strings.Cut(positions, "-")
	start, hasStart := parsePosition(first)
	end, hasEnd := parsePosition(last)
	length, hasLength := parsePosition(total)
	return Span{start, end + 1}, length, strings.EqualFold(unit, "bytes") && hasStart && hasEnd && hasLength && start <= end && end < length && length < maxPosition
}

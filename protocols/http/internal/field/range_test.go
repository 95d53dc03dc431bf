package field

import (
	"fmt"
	"testing"
)

func TestRangesOfTenBytes(t *testing.T) {
	for value, want := range map[string]string{
		"bytes=0-": "[{0 10}]", "Bytes=2-3": "[{2 4}]", "bytes=-3": "[{7 10}]", "bytes=-30": "[{0 10}]", "bytes=8-99999999999999999999": "[{8 10}]",
		"bytes=0-0, ,-1": "[{0 1} {9 10}]", "bytes=10-": "[]", "bytes=-0": "[]", "bytes=10-,1-1": "[{1 2}]",
		"bytes=": "invalid", "bytes=-": "invalid", "bytes=3-2": "invalid", "bytes=+1-2": "invalid", "bytes=1": "invalid", "bytes=1--2": "invalid", "items=1-2": "invalid",
	} {
		got := "invalid"
		if ranges := ParseRange(value); ranges != nil {
			got = fmt.Sprint(Resolve(ranges, 10))
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", value, got, want)
		}
	}
}

func FuzzRange(f *testing.F) {
	for _, seed := range []string{"bytes=0-4,-2", "bytes 0-4/10", "bytes */10", "bytes 0-4/*", "bytes 5-10/10"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		for _, span := range Resolve(ParseRange(value), 10) {
			if again, length, valid := ParseContentRange(span.ContentRange(10)); !valid || again != span || length != 10 {
				t.Errorf("%q selects %v", value, span)
			}
		}
		if span, length, valid := ParseContentRange(value); valid && (span.Start < 0 || span.Start >= span.End || span.End > length) {
			t.Errorf("%q is read as %v of %d", value, span, length)
		}
	})
}

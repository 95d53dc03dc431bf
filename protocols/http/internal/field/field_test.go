package field

import (
	"bytes"
	"net/http"
	"strings"
	"testing"
	"time"
)

func TestParseControl(t *testing.T) {
	given := func(d time.Duration) Seconds { return Seconds{d, true} }
	for list, want := range map[string]Control{
		`, Max-Age="007" ,,PUBLIC`:           {MaxAge: given(7 * time.Second), Public: true},
		`max-age=1, max-age=2`:               {MaxAge: given(time.Second)},
		`max-age=2147483647`:                 {MaxAge: given(LongestDelta - time.Second)},
		`max-age=99999999999999999999999999`: {MaxAge: given(LongestDelta)},
		`max-age=-1, s-maxage =9`:            {MaxAge: given(0), SharedMaxAge: given(0)},
		`x="\", no-store", max-stale`:        {MaxStale: given(LongestDelta)},
		`private="a, b"`:                     {Private: true},
		`x=", no-store`:                      {NoStore: true},
	} {
		if got := ParseControl(list); got != want {
			t.Errorf("%s: got %+v", list, got)
		}
	}
}

func TestTargetedDictionary(t *testing.T) {
	for list, want := range map[string]int{ // -1 for invalid
		`max-age=5`:                            5,
		`max-age=9,max-age=5;p=1, no-store=?0`: 5,
		`a=(1 "b";c), d=:YQ==:, e=t/1, f=1.5`:  0,
		``:                                     -1,
		`Max-Age=5`:                            -1,
		`max-age=5,`:                           -1,
		`a,,max-age=5`:                         -1,
		`max-age = 5`:                          -1,
		`max-age=1.5`:                          -1,
		`max-age=-5`:                           -1,
	} {
		if got, valid := parseTargeted(list); valid != (want >= 0) || got.MaxAge.Value != time.Duration(max(want, 0))*time.Second || got.NoStore {
			t.Errorf("%s: got %+v, %t", list, got, valid)
		}
	}
}

func TestVariants(t *testing.T) {
	for _, c := range []struct {
		name, a, b string
		same       bool
	}{
		{"Accept-Encoding", "GZIP ,br; q=1", "gzip,br;q=1", true},
		{"Accept-Language", "en, de", "de, en", false},
		{"X", "1,2", " 1, 2", true},
		{"X", "a", "A", false},
		{"X", `"1,2"`, `"1, 2"`, false},
		{"Cookie", "a=1,2", "a=1, 2", false},
	} {
		if bytes.Equal(AppendVariant(nil, c.name, c.a, true), AppendVariant(nil, c.name, c.b, true)) != c.same {
			t.Errorf("%+v is wrong", c)
		}
	}
	if bytes.Contains(AppendVariant(nil, "X-Api-Key", "secret", true), []byte("secret")) {
		t.Error("a variant holds a credential")
	}
}

func FuzzFields(f *testing.F) {
	f.Add(`max-age=60, x="a\",b", private`, `W/"a", "b`)
	f.Add(`max-age=1+2;hearth`, "Sunday, 06-Nov-94 08:49:37 GMT")
	f.Fuzz(func(t *testing.T, list, other string) {
		for _, name := range []string{"Cache-Control", "Cdn-Cache-Control", "Surrogate-Control"} {
			header := http.Header{name: {list}, "Expires": {other}, "Age": {other}, "Vary": {list}, "Date": {"Tue, 01 Jan 2030 12:00:00 GMT"}}
			control, targeted := ResponseControl(header)
			lifetime, _ := Lifetime(header, control, targeted)
			for _, d := range []time.Duration{lifetime, control.StaleIfError.Value, InitialAge(header, time.Unix(2e9, 0), time.Second)} {
				if d < 0 || d > LongestDelta {
					t.Errorf("%s gives %v", name, d)
				}
			}
			if names, _ := Vary(header); strings.ContainsAny(names, " \r\n") {
				t.Errorf("Vary gives %q", names)
			}
			AppendVariant(AppendVariant(nil, name, list, true), "Accept-Language", list, true)
		}
		if !strings.Contains(list, `"`) && !ParseControl(list+",no-store").NoStore {
			t.Error("no-store was hidden")
		}
		if ETagMatches(list, other) && list != "*" && !strings.Contains(list, strings.TrimPrefix(other, "W/")) {
			t.Error("an entity tag matches a list that lacks it")
		}
	})
}

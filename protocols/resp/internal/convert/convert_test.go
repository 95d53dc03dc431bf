package convert

import (
	"testing"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

func replies() []string {
	return []string{
		"+OK\r\n", "-ERR no\r\n", ":-1\r\n", ":9007199254740993\r\n", "_\r\n", "*-1\r\n", ",1.5\r\n", ",inf\r\n", "#t\r\n", "#f\r\n",
		"(123456789012345678901234567890\r\n", "$0\r\n\r\n", "=7\r\ntxt:abc\r\n", "*0\r\n", "%1\r\n+a\r\n~2\r\n:1\r\n*1\r\n_\r\n",
	}
}

func TestAReplyThatIsSetToItselfKeepsItsBytes(t *testing.T) {
	for _, raw := range replies() {
		reply, _ := wire.Parse([]byte(raw))
		if got, err := Append(nil, Value(reply), reply, 3); string(got) != raw {
			t.Errorf("%q became %q, %v", raw, got, err)
		}
	}
}

func TestAChangedReplyKeepsItsType(t *testing.T) {
	for _, c := range []struct {
		raw   string
		value engine.Value
		want  string
	}{
		{"%1\r\n$1\r\na\r\n$1\r\nb\r\n", engine.Texts("a", "x"), "%1\r\n$1\r\na\r\n$1\r\nx\r\n"},
		{"%1\r\n$1\r\na\r\n$1\r\nb\r\n", engine.Texts("a"), "*1\r\n$1\r\na\r\n"},
		{",1.5\r\n", engine.Number(3), ",3\r\n"},
		{",1.5\r\n", engine.Text("a\r\nb"), "$4\r\na\r\nb\r\n"},
		{":1\r\n", engine.Text("2"), "$1\r\n2\r\n"},
	} {
		reply, _ := wire.Parse([]byte(c.raw))
		if got, err := Append(nil, c.value, reply, 3); string(got) != c.want {
			t.Errorf("%q set to %s: got %q, %v; want %q", c.raw, c.value, got, err, c.want)
		}
	}
}

func FuzzRoundTrip(f *testing.F) {
	for _, raw := range replies() {
		f.Add([]byte(raw))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		reply, err := wire.Parse(raw)
		if err != nil {
			return
		}
		encoded, err := Append(nil, Value(reply), reply, 3)
		if again, parseErr := wire.Parse(encoded); err != nil || parseErr != nil || len(again.Raw) != len(encoded) {
			t.Fatalf("%q became %q, which is not one value: %v, %v", raw, encoded, err, parseErr)
		}
	})
}

package anchors

import (
	"strings"
	"testing"
)

const (
	key    = "257 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4="
	digest = "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D"
)

func TestFilesOfOtherResolvers(t *testing.T) {
	for text, wanted := range map[string]State{
		". IN DS 20326 8 2 " + digest:                                                        Valid,
		"\n   . 172800 IN DS 20326 8 2 " + digest + "\n   ":                                  Valid,
		"Example.Org DNSKEY (\n " + key + "\n ) ; KSK; alg = ED25519":                        Valid,
		". 172800 DNSKEY " + key + " ; Valid: ; KeyTag:3613":                                 Valid,
		". 172800 DNSKEY " + key + " ; AddPend:1800000000 ; KeyTag:3613":                     AddPend,
		". 172800 DNSKEY " + key + " ; Missing:1800000000 ; KeyTag:3613":                     Missing,
		". 172800 DNSKEY 385" + key[3:]:                                                      Revoked,
		";;id: . 1\n. 172800 IN DNSKEY " + key + " ;{id = 3613 (ksk)} ;;state=2 [  VALID  ]": Valid,
		". 172800 IN DNSKEY " + key + " ;{id = 3613 (ksk)} ;;state=1 [ ADDPEND ] ;;count=1":  AddPend,
		". 172800 IN DNSKEY " + key + " ;{id = 3613 (ksk)} ;;state=4 [ REVOKED ]":            Revoked,
	} {
		if anchor, err := Parse(text); err != nil || anchor.Entries[0].State != wanted {
			t.Errorf("%s: %v, %v", text, anchor, err)
		}
	}
}

func TestBadAnchorsAreExplained(t *testing.T) {
	for text, wanted := range map[string]string{
		"; nothing":                                "no DS or DNSKEY",
		". A 192.0.2.1":                            "type A",
		". DS 1 8 2 " + digest[2:]:                 "wrong length",
		". DS 1 8 2 xyz":                           "no valid data",
		". DNSKEY 1" + key[3:]:                     "not a zone key",
		"$INCLUDE other":                           "not allowed",
		". DNSKEY " + key + "\norg. DNSKEY " + key: "both . and org.",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), wanted) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

// FuzzParse checks that what is saved reads back the same.
func FuzzParse(f *testing.F) {
	f.Add(Root().String())
	f.Add("org. DNSKEY " + key + " ; AddPend:1800000000")
	f.Fuzz(func(t *testing.T, text string) {
		anchor, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(anchor.String()); err != nil || again.String() != anchor.String() {
			t.Errorf("%q reads back as %v: %v", anchor, again, err)
		}
	})
}

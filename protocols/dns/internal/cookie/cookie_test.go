package cookie

import (
	"encoding/hex"
	"net/netip"
	"testing"
	"time"
)

// The values are those of RFC 9018, A.1.
func TestCookieIsThatOfTheStandard(t *testing.T) {
	key, _ := hex.DecodeString("e5e973e5a6b2a43f48e7dc849e37bfcf")
	option, _ := hex.DecodeString("2464c4abcf10c957")
	secret, client, now := Secret(key), netip.MustParseAddr("198.51.100.100"), time.Unix(1559731985, 0)
	issued := secret.Issue(option, client, now)
	if got := hex.EncodeToString(issued[:]); got != "2464c4abcf10c957010000005cf79f111f8130c3eee29480" {
		t.Errorf("got %s", got)
	}
	if !secret.Valid(issued[:], client, now.Add(-5*time.Minute)) || secret.Valid(issued[:], client, now.Add(-6*time.Minute)) {
		t.Error("the clocks of two servers may differ by five minutes")
	}
}

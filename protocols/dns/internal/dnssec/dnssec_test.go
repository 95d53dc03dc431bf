package dnssec

import (
	"crypto/rand"
	"crypto/sha256"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func name(t testing.TB, text string) wire.Name {
	parsed, err := wire.ParseName(text)
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestCanonicalOrder(t *testing.T) {
	names := strings.Fields(`. b a.b \000.a.b *.a.b z.a.b \200.a.b a-a.b aa.b b.b c`)
	for i, a := range names {
		for j, b := range names {
			if got := Compare(name(t, a), name(t, b)); got != min(max(i-j, -1), 1) {
				t.Errorf("%s against %s: %d", a, b, got)
			}
		}
	}
}

func TestHashAgreesWithTheLibrary(t *testing.T) {
	for _, text := range []string{".", "example.", strings.Repeat("abcdefg.", 31)} {
		owner := dns.HashName(text, dns.SHA1, 12, "aabbccdd") + ".example"
		data, _ := packet.ParseData(dns.TypeNSEC3, "1 1 12 aabbccdd "+strings.Repeat("0", 32)+" A CAA")
		span := ParseSpan(RRset{Owner: name(t, owner), Type: dns.TypeNSEC3, Records: []packet.Record{{Type: dns.TypeNSEC3, Data: data}}}, name(t, "example"))
		if !slices.Equal(span.Chain.Position(name(t, text)), span.From) || !span.OptOut || !span.Has(dns.TypeCAA) || span.Has(dns.TypeNS) {
			t.Errorf("%s: %+v", text, span)
		}
	}
}

// rsaKey returns a key, and a function that signs with it.
func rsaKey(t *testing.T, bits int, exponent *big.Int) (Key, func(data []byte) []byte) {
	for {
		p, _ := rand.Prime(rand.Reader, bits/2)
		q, err := rand.Prime(rand.Reader, bits/2)
		if err != nil {
			t.Fatal(err)
		}
		one := big.NewInt(1)
		modulus := new(big.Int).Mul(p, q)
		private := new(big.Int).ModInverse(exponent, new(big.Int).Mul(p.Sub(p, one), q.Sub(q, one)))
		if private == nil {
			continue
		}
		key := slices.Concat([]byte{1, 0, 3, dns.RSASHA256, byte(len(exponent.Bytes()))}, exponent.Bytes(), modulus.Bytes())
		return key, func(data []byte) []byte {
			sum := sha256.Sum256(data)
			padded := "\x00\x01" + strings.Repeat("\xff", bits/8-3-len(sha256Prefix)-len(sum)) + "\x00" + sha256Prefix + string(sum[:])
			return new(big.Int).Exp(new(big.Int).SetBytes([]byte(padded)), private, modulus).FillBytes(make([]byte, bits/8))
		}
	}
}

func TestRSAKeySizesAndExponents(t *testing.T) {
	for _, c := range []struct {
		bits     int
		exponent int64
		valid    bool
	}{{512, 3, true}, {512, 65537, true}, {768, 1<<32 + 1, true}, {1024, 1<<32 + 1, true}, {496, 65537, false}, {512, 1, false}} {
		key, sign := rsaKey(t, c.bits, big.NewInt(c.exponent))
		if signature := sign([]byte("data")); key.signed([]byte("data"), signature) != c.valid || key.signed([]byte("date"), signature) {
			t.Errorf("%+v", c)
		}
	}
}

func TestSignatureDatesWrapAround(t *testing.T) {
	s := Signature{Inception: 1<<32 - 10, Expiration: 10}
	for at, valid := range map[int64]bool{1<<32 - 11: false, 1<<32 - 10: true, 1<<32 + 10: true, 1<<32 + 11: false} {
		if err := s.CheckTime(time.Unix(at, 0)); (err == nil) != valid {
			t.Errorf("at %d: %v", at, err)
		}
	}
}

// FuzzRecords gives any bytes to all that reads record data. Nothing may verify, since nobody has signed.
func FuzzRecords(f *testing.F) {
	nsec3, _ := packet.ParseData(dns.TypeNSEC3, "1 0 1 aa "+strings.Repeat("V", 32)+" A NS")
	nsec, _ := packet.ParseData(dns.TypeNSEC, "z.example. A NS CAA")
	signature, _ := packet.ParseData(dns.TypeRRSIG, "A 8 1 60 20300101000000 20200101000000 1 example. AAAA")
	for _, algorithm := range []byte{5, 8, 13, 14, 15, 16} {
		f.Add(nsec, signature, append([]byte{1, 1, 3, algorithm, 1, 3}, strings.Repeat("\xff", 62)...))
		f.Add(nsec3, signature, append([]byte{1, 1, 3, algorithm, 0, 0}, strings.Repeat("\x01", 30)...))
	}
	f.Fuzz(func(t *testing.T, data, signature, key []byte) {
		zone, v := name(t, "example"), &Verifier{Now: time.Unix(1_800_000_000, 0), Memo: nil}
		for _, rtype := range []uint16{dns.TypeNSEC, dns.TypeNSEC3} {
			set := RRset{Owner: name(t, strings.Repeat("0", 32)+".example"), Type: rtype, Records: []packet.Record{{Type: rtype, Data: data}}}
			if span := ParseSpan(set, zone); span != nil {
				proof := v.NewProof(zone, []*Span{span})
				_, _ = proof.NameError(name(t, "a.b.example"))
				_, _ = proof.NoData(set.Owner, dns.TypeCAA)
			}
		}
		if signature = slices.Clone(signature); len(signature) >= signatureHead {
			signature[2], signature[16], signature[17] = Key(key).Algorithm(), byte(Key(key).Tag()>>8), byte(Key(key).Tag())
		}
		set := RRset{zone, dns.TypeDNSKEY, []packet.Record{{Data: key}}, []packet.Record{{Type: dns.TypeRRSIG, Data: signature}}}
		if _, _, err := v.VerifyKeys(set, []DS{data, Key(key).DS(zone)}); err == nil && Key(key).Algorithm() < dns.ED25519 { // those curves have keys of small order
			t.Error("it verifies")
		}
	})
}

package lib

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func encode(bytes []byte) string { return base64.RawURLEncoding.EncodeToString(bytes) }

func token(header string, sign func(text string) []byte) string {
	text := encode([]byte(header)) + "." + encode([]byte(`{"sub":"alice"}`))
	return text + "." + encode(sign(text))
}

func asPEM(public crypto.PublicKey) string {
	der, _ := x509.MarshalPKIXPublicKey(public)
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
}

func verifies(t *testing.T, token, key string) bool {
	t.Helper()
	keys, err := parseKeys(key, false)
	if err != nil {
		t.Fatal(err)
	}
	claims, err := newVerifier(nil).verifyToken(token, keys)
	return err == nil && claims["sub"] == "alice"
}

func TestEachKeyVerifiesOnlyItsOwnTokens(t *testing.T) {
	rsaKey, _ := rsa.GenerateKey(rand.Reader, 2048)
	ecKey, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	edPublic, edKey, _ := ed25519.GenerateKey(rand.Reader)
	point, _ := ecKey.PublicKey.Bytes()
	keys := map[string][]string{
		"HS": {"secret", `{"kty":"oct","k":"c2VjcmV0"}`},
		"RS": {strings.ReplaceAll(asPEM(&rsaKey.PublicKey), "\n", "\r\n  "), fmt.Sprintf(`{"keys":[{"kty":"new"},{"kty":"RSA","n":%q,"e":"AQAB"}]}`, encode(rsaKey.N.Bytes()))},
		"ES": {asPEM(&ecKey.PublicKey), fmt.Sprintf(`{"kty":"EC","crv":"P-256","x":%q,"y":%q}`, encode(point[1:33]), encode(point[33:]))},
		"Ed": {asPEM(edPublic), fmt.Sprintf(`{"kty":"OKP","crv":"Ed25519","x":%q}`, encode(edPublic))},
	}
	must := func(signature []byte, _ error) []byte { return signature }
	for algorithm, sign := range map[string]func(string) []byte{
		"HS256": func(text string) []byte { return authenticate(crypto.SHA256, []byte("secret"), text) },
		"HS512": func(text string) []byte { return authenticate(crypto.SHA512, []byte("secret"), text) },
		"RS256": func(text string) []byte {
			return must(rsa.SignPKCS1v15(nil, rsaKey, crypto.SHA256, digest(crypto.SHA256, text)))
		},
		"PS384": func(text string) []byte {
			return must(rsa.SignPSS(rand.Reader, rsaKey, crypto.SHA384, digest(crypto.SHA384, text), nil))
		},
		"EdDSA": func(text string) []byte { return ed25519.Sign(edKey, []byte(text)) },
		"ES256": func(text string) []byte {
			r, s, _ := ecdsa.Sign(rand.Reader, ecKey, digest(crypto.SHA256, text))
			return append(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))...)
		},
	} {
		good := token(`{"alg":"`+algorithm+`"}`, sign)
		for family, forms := range keys {
			for _, key := range forms {
				if want := family == strings.Replace(algorithm[:2], "PS", "RS", 1); verifies(t, good, key) != want {
					t.Errorf("%s with the key %s: want %t", algorithm, key, want)
				}
				confused := token(`{"alg":"HS256"}`, func(text string) []byte { return authenticate(crypto.SHA256, []byte(key), text) })
				if key != "secret" && verifies(t, confused, key) {
					t.Errorf("the text of the key %s works as a secret", key)
				}
				for _, bad := range []string{
					good + "A", good + "\n", good[:len(good)-2], strings.Replace(good, ".", ".A", 1), token(`{"alg":"none"}`, func(string) []byte { return nil }),
					token(`{"alg":"`+algorithm+`","crit":["b64"]}`, sign),
				} {
					if verifies(t, bad, key) {
						t.Errorf("%s passes with the key %s", bad, key)
					}
				}
			}
		}
	}
}

func TestKeysThatCannotVerify(t *testing.T) {
	public, _, _ := ed25519.GenerateKey(rand.Reader)
	der, _ := x509.MarshalPKIXPublicKey(public)
	for _, key := range []string{
		"", "\n", "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----", "-----BEGIN PUBLIC", `{"keys":[]}`, `{"kty":"oct","k":""}`, `{"kty":`,
		`{"error":"busy"}`, "<html>down</html>\n", string(der), base64.StdEncoding.EncodeToString(der), strings.Join(strings.Split(asPEM(public), ""), "\x00"),
	} {
		if _, err := parseKeys(key, false); err == nil {
			t.Errorf("%q is taken for a key", key)
		}
	}
	for _, secret := range []string{"{x9<", "<a1>", "123456", "c2VjcmV0"} {
		if _, err := parseKeys(secret, false); err != nil {
			t.Errorf("the secret %q: %v", secret, err)
		}
	}
}

func TestClaims(t *testing.T) {
	settings, _ := jwtOptions().Apply(engine.Settings{}, []engine.Field{
		{Name: "issuer", Value: engine.Text("me")}, {Name: "audience", Value: engine.Text("you")}, {Name: "leeway", Value: engine.Text("10s")},
	})
	for fields, want := range map[string]string{
		`"exp":991,"nbf":1010`: "<nil>", `"aud":["x",{},"you"]`: "<nil>", `"exp":990`: "expired", `"nbf":1011`: "not valid yet",
		`"exp":"2000"`: "malformed", `"exp":null`: "malformed", `"iss":["me"]`: "issuer", `"aud":null`: "audience",
	} {
		var claims map[string]any
		if err := json.Unmarshal([]byte(`{"iss":"me","aud":"you",`+fields+`}`), &claims); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(newRules(settings).check(claims, time.Unix(1000, 0))); !strings.Contains(got, want) {
			t.Errorf("%s gives %s, want %s", fields, got, want)
		}
	}
}

func FuzzToken(f *testing.F) {
	genuine := token(`{"alg":"HS256"}`, func(text string) []byte { return authenticate(crypto.SHA256, []byte("secret"), text) })
	f.Add(genuine, `{"keys":[{"kty":"RSA","n":"AQ","e":"AQ"},{"kty":"OKP","crv":"Ed25519","x":"AQ"}]}`)
	f.Fuzz(func(t *testing.T, token, key string) {
		if token != genuine && verifies(t, token, "secret") {
			t.Errorf("%q passes", token)
		}
		if keys, err := parseKeys(key, false); err == nil {
			_, _ = newVerifier(nil).verifyToken(token, keys)
		}
	})
}

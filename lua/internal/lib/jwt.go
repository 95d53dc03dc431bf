package lib

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"math/big"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/render"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxTokenBytes = 16 << 10
	maxParsedKeys = 64
)

// Reasons go to clients and logs, so none quotes the token.
var (
	errMalformedToken = errors.New("the token is malformed")
	errAlgorithm      = errors.New("the token's algorithm is not allowed")
	errSignature      = errors.New("the token's signature is wrong")
)

func jwtAlgorithms() []string {
	return []string{"HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
}

func jwtOptions() engine.Options {
	return engine.Options{
		{Name: "algorithms", Aliases: []string{"algorithm"}, Type: engine.ListOption, Choices: jwtAlgorithms(), Help: "Narrows the algorithms from all that fit the key."},
		{Name: "issuer", Type: engine.TextOption, Help: "What the claim iss must be."},
		{Name: "audience", Type: engine.TextOption, Help: "What the claim aud must be or hold."},
		{Name: "leeway", Type: engine.DurationOption, Unit: time.Second, Max: 3600, Default: engine.Number(0), Help: "How far clocks may differ, for exp and nbf."},
	}
}

// verifier is guarded by the Lua lock. Tokens differ, but their headers, keys and
// options seldom do, so it keeps those in the form that it needs.
type verifier struct {
	libs    *Libraries
	options engine.Options
	keys    map[string][]*verificationKey // by their text
	headers map[string]tokenHeader        // likewise
	// rules follow from given, the options of the last call.
	given engine.Value
	rules claimRules
}

type tokenHeader struct {
	Algorithm string          `json:"alg"`
	KeyID     string          `json:"kid"`
	Critical  json.RawMessage `json:"crit"`
}

type claimRules struct {
	algorithms       []string
	issuer, audience string
	leeway           float64 // seconds
}

func newRules(settings engine.Settings) claimRules {
	rules := claimRules{settings.Texts("algorithms"), settings.Text("issuer"), settings.Text("audience"), settings.Duration("leeway").Seconds()}
	if len(rules.algorithms) == 0 {
		rules.algorithms = jwtAlgorithms()
	}
	return rules
}

func newVerifier(libs *Libraries) *verifier {
	options := jwtOptions()
	return &verifier{libs: libs, options: options, keys: map[string][]*verificationKey{}, headers: map[string]tokenHeader{}, rules: newRules(options.Defaults())}
}

func (v *verifier) verify(L *glua.LState) int {
	keys := v.checkKeys(L)
	if given, err := core.ToValue(L.Get(3)); err != nil || !given.Equal(v.given) {
		rules := newRules(v.libs.settings(L, "jwt_verify", v.options, L.Get(3)))
		v.given, v.rules = given, rules
	}
	if L.Get(1) == glua.LNil {
		return failure(L, errors.New("there is no token"))
	}
	claims, err := v.verifyToken(vm.CheckText(L, 1), keys)
	if err == nil {
		err = v.rules.check(claims, v.libs.Engine.Clock().Wall())
	}
	if err != nil {
		return failure(L, err)
	}
	return core.Results(L, render.FromDecoded(L, claims))
}

func (v *verifier) checkKeys(L *glua.LState) []*verificationKey {
	var text string
	if L.Get(2).Type() == glua.LTTable {
		text = render.JSON(L, L.Get(2))
	} else {
		text = vm.CheckText(L, 2)
	}
	if keys := v.keys[text]; keys != nil {
		return keys
	}
	keys, err := parseKeys(text, L.Get(2).Type() == glua.LTTable)
	if err != nil {
		core.Raisef(L, "jwt_verify: %w", err)
	}
	if len(v.keys) >= maxParsedKeys {
		clear(v.keys)
	}
	v.keys[text] = keys
	return keys
}

// verifyToken reads the claims only after their signature has passed.
func (v *verifier) verifyToken(token string, keys []*verificationKey) (claims map[string]any, err error) {
	if len(token) > maxTokenBytes || strings.Count(token, ".") != 2 || strings.ContainsAny(token, "\r\n") {
		return nil, errMalformedToken
	}
	first, last := strings.IndexByte(token, '.'), strings.LastIndexByte(token, '.')
	header, known := v.headers[token[:first]]
	signature, err := base64.RawURLEncoding.Strict().DecodeString(token[last+1:])
	// RFC 7515, 4.1.11: "crit" names extensions that must be understood, and none is.
	if err != nil || !known && !decodeSegment(token[:first], &header) || header.Critical != nil {
		return nil, errMalformedToken
	}
	if !slices.Contains(v.rules.algorithms, header.Algorithm) {
		return nil, errAlgorithm
	}
	if !slices.ContainsFunc(keys, func(key *verificationKey) bool {
		return (key.id == "" || header.KeyID == "" || key.id == header.KeyID) && key.signed(header.Algorithm, token[:last], signature)
	}) {
		return nil, errSignature
	}
	if !known && len(v.headers) < maxParsedKeys { // only now, so that forged tokens cannot fill it
		v.headers[strings.Clone(token[:first])] = header
	}
	if !decodeSegment(token[first+1:last], &claims) || claims == nil {
		return nil, errMalformedToken
	}
	return claims, nil
}

func decodeSegment(segment string, into any) bool {
	text, err := base64.RawURLEncoding.DecodeString(segment)
	return err == nil && json.Unmarshal(text, into) == nil
}

// signed lets the kind of key decide the family of algorithms, so that a token
// cannot have a public key taken for a secret.
func (k *verificationKey) signed(algorithm, text string, signature []byte) bool {
	if k.algorithm != "" && k.algorithm != algorithm {
		return false
	}
	family, hash := algorithm[:2], crypto.SHA256
	switch algorithm[2:] {
	case "384":
		hash = crypto.SHA384
	case "512":
		hash = crypto.SHA512
	}
	switch key := k.public.(type) {
	case nil:
		return family == "HS" && hmac.Equal(signature, k.authenticate(hash, text))
	case *rsa.PublicKey:
		return family == "RS" && rsa.VerifyPKCS1v15(key, hash, digest(hash, text), signature) == nil ||
			family == "PS" && rsa.VerifyPSS(key, hash, digest(hash, text), signature, nil) == nil
	case *ecdsa.PublicKey:
		bits := key.Curve.Params().BitSize
		half := (bits + 7) / 8
		return family == "ES" && min(bits, 512) == hash.Size()*8 && len(signature) == 2*half &&
			ecdsa.Verify(key, digest(hash, text), new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
	case ed25519.PublicKey:
		return algorithm == "EdDSA" && ed25519.Verify(key, []byte(text), signature)
	}
	return false
}

func (k *verificationKey) authenticate(hash crypto.Hash, text string) []byte {
	if k.mac == nil || k.mac.Size() != hash.Size() {
		k.mac = hmac.New(hash.New, k.secret)
	}
	k.mac.Reset()
	k.mac.Write([]byte(text))
	return k.mac.Sum(nil)
}

func (r claimRules) check(claims map[string]any, wall time.Time) error {
	now, leeway := float64(wall.UnixMilli())/1000, r.leeway
	expires, hasExpiry := claims["exp"]
	starts, hasStart := claims["nbf"]
	expiry, expiryIsTime := expires.(float64)
	start, startIsTime := starts.(float64)
	issuer, audience := r.issuer, r.audience
	audiences, isList := claims["aud"].([]any)
	if !isList {
		audiences = []any{claims["aud"]}
	}
	switch {
	case hasExpiry != expiryIsTime, hasStart != startIsTime:
		return errMalformedToken
	case hasExpiry && now >= expiry+leeway:
		return errors.New("the token has expired")
	case hasStart && now < start-leeway:
		return errors.New("the token is not valid yet")
	case issuer != "" && claims["iss"] != issuer:
		return errors.New("the token is from another issuer")
	case audience != "" && !slices.Contains(audiences, any(audience)):
		return errors.New("the token is for another audience")
	}
	return nil
}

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

// verifier is guarded by the Lua lock.
type verifier struct {
	libs       *Libraries
	algorithms []string
	options    engine.Options
	defaults   engine.Settings
	keys       map[string][]verificationKey // by their text
}

func newVerifier(libs *Libraries) *verifier {
	options := jwtOptions()
	return &verifier{libs: libs, algorithms: jwtAlgorithms(), options: options, defaults: options.Defaults(), keys: map[string][]verificationKey{}}
}

func (v *verifier) verify(L *glua.LState) int {
	keys, settings := v.checkKeys(L), v.defaults
	if L.Get(3) != glua.LNil {
		settings = v.libs.settings(L, "jwt_verify", v.options, L.Get(3))
	}
	if L.Get(1) == glua.LNil {
		return failure(L, errors.New("there is no token"))
	}
	allowed := settings.Texts("algorithms")
	if len(allowed) == 0 {
		allowed = v.algorithms
	}
	claims, err := verifyToken(vm.CheckText(L, 1), keys, allowed)
	if err == nil {
		err = checkClaims(claims, settings, v.libs.Engine.Clock().Wall())
	}
	if err != nil {
		return failure(L, err)
	}
	return core.Results(L, render.FromDecoded(L, claims))
}

func (v *verifier) checkKeys(L *glua.LState) []verificationKey {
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
func verifyToken(token string, keys []verificationKey, allowed []string) (claims map[string]any, err error) {
	if len(token) > maxTokenBytes || strings.Count(token, ".") != 2 || strings.ContainsAny(token, "\r\n") {
		return nil, errMalformedToken
	}
	first, last := strings.IndexByte(token, '.'), strings.LastIndexByte(token, '.')
	var header struct {
		Algorithm string          `json:"alg"`
		KeyID     string          `json:"kid"`
		Critical  json.RawMessage `json:"crit"`
	}
	signature, err := base64.RawURLEncoding.Strict().DecodeString(token[last+1:])
	// RFC 7515, 4.1.11: "crit" names extensions that must be understood, and none is.
	if err != nil || !decodeSegment(token[:first], &header) || header.Critical != nil {
		return nil, errMalformedToken
	}
	if !slices.Contains(allowed, header.Algorithm) {
		return nil, errAlgorithm
	}
	if !slices.ContainsFunc(keys, func(key verificationKey) bool {
		return (key.id == "" || header.KeyID == "" || key.id == header.KeyID) && key.signed(header.Algorithm, token[:last], signature)
	}) {
		return nil, errSignature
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
func (k verificationKey) signed(algorithm, text string, signature []byte) bool {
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
		return family == "HS" && hmac.Equal(signature, authenticate(hash, k.secret, text))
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

func checkClaims(claims map[string]any, settings engine.Settings, wall time.Time) error {
	now, leeway := float64(wall.UnixMilli())/1000, settings.Duration("leeway").Seconds()
	expires, hasExpiry := claims["exp"]
	starts, hasStart := claims["nbf"]
	expiry, expiryIsTime := expires.(float64)
	start, startIsTime := starts.(float64)
	issuer, audience := settings.Text("issuer"), settings.Text("audience")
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

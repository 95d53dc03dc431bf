package lib

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"hash"
	"math/big"
	"slices"
	"strings"
)

// verificationKey is a public key or, if public is nil, a secret.
type verificationKey struct {
	public crypto.PublicKey
	secret []byte
	mac    hash.Hash // the last one made of the secret
	// id and algorithm, if set, narrow the tokens that it is tried on.
	id, algorithm string
}

// parseKeys takes text for a secret only if it looks like no public key.
func parseKeys(text string, isJSON bool) ([]*verificationKey, error) {
	switch {
	case isJSON, strings.Contains(text, `"kty"`), strings.Contains(text, `"keys"`):
		return parseKeySet(text)
	case strings.Contains(text, "-----BEGIN"):
		return parsePEM(text)
	case text == "":
		return nil, errors.New("the key is empty")
	case isPublic(text):
		return nil, errors.New("the key looks like a web page, JSON or a public key, so it cannot be a secret: give a public key as PEM or a JWK")
	}
	return []*verificationKey{{secret: []byte(text)}}, nil
}

// isPublic recognises text that others may know, and so could sign with: the error
// page of a server that was asked for keys, or a public key in a form that is not read.
func isPublic(text string) bool {
	trimmed := strings.TrimSpace(strings.TrimPrefix(text, "\ufeff"))
	decoded, _ := paddedOrNot(base64.RawStdEncoding)(trimmed) // nothing of use if it is not Base64
	return trimmed == "" || strings.IndexByte("{[", trimmed[0]) >= 0 && json.Valid([]byte(trimmed)) ||
		trimmed[0] == '<' && strings.Contains(trimmed, "</") ||
		strings.Contains(text, "-\x00B\x00E\x00G\x00I\x00N") || // PEM in UTF-16
		isDER([]byte(text)) || isDER(decoded)
}

func isDER(der []byte) bool {
	_, notPKIX := x509.ParsePKIXPublicKey(der)
	_, notPKCS1 := x509.ParsePKCS1PublicKey(der)
	_, notCertificate := x509.ParseCertificate(der)
	return notPKIX == nil || notPKCS1 == nil || notCertificate == nil
}

func parsePEM(text string) (keys []*verificationKey, err error) {
	// A key in a long string of Lua is often indented, which PEM does not allow.
	var rest []byte
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		rest = append(append(rest, strings.TrimSpace(line)...), '\n')
	}
	for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
		var key verificationKey
		switch block.Type {
		case "PUBLIC KEY":
			key.public, err = x509.ParsePKIXPublicKey(block.Bytes)
		case "RSA PUBLIC KEY":
			key.public, err = x509.ParsePKCS1PublicKey(block.Bytes)
		case "CERTIFICATE":
			var certificate *x509.Certificate
			if certificate, err = x509.ParseCertificate(block.Bytes); err == nil {
				key.public = certificate.PublicKey
			}
		}
		if err != nil {
			return nil, fmt.Errorf("the PEM key is damaged: %w", err)
		}
		if key.public == nil {
			return nil, fmt.Errorf("a PEM %s cannot verify: give the public key or the certificate", block.Type)
		}
		keys = append(keys, &key)
	}
	if keys == nil {
		return nil, errors.New("the PEM key is damaged")
	}
	return keys, nil
}

// webKey is a JWK of RFC 7517, or a set of them.
type webKey struct {
	Kty, Kid, Alg, Use, Crv string
	N, E, X, Y, K           string
	Keys                    []webKey
}

// parseKeySet skips the keys that it cannot use, as RFC 7517, 5 asks.
func parseKeySet(text string) (keys []*verificationKey, err error) {
	var set webKey
	if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &set); err != nil {
		return nil, fmt.Errorf("the key is not a JWK: %w", err)
	}
	for _, member := range append(set.Keys, set) {
		if key, usable := member.parse(); usable && member.Use != "enc" {
			keys = append(keys, &key)
		}
	}
	if keys == nil {
		return nil, errors.New("the JWK holds no key for signatures")
	}
	return keys, nil
}

func (w webKey) parse() (key verificationKey, usable bool) {
	key, usable = verificationKey{id: w.Kid, algorithm: w.Alg}, true
	decode := func(text string) []byte {
		bytes, err := paddedOrNot(base64.RawURLEncoding)(text)
		usable = usable && err == nil && len(bytes) > 0
		return bytes
	}
	curve := map[string]elliptic.Curve{"P-256": elliptic.P256(), "P-384": elliptic.P384(), "P-521": elliptic.P521()}[w.Crv]
	switch {
	case w.Kty == "oct":
		key.secret = decode(w.K)
	case w.Kty == "RSA":
		key.public = &rsa.PublicKey{N: new(big.Int).SetBytes(decode(w.N)), E: int(new(big.Int).SetBytes(decode(w.E)).Int64())}
	case w.Kty == "EC" && curve != nil:
		public, err := ecdsa.ParseUncompressedPublicKey(curve, slices.Concat([]byte{4}, decode(w.X), decode(w.Y)))
		key.public, usable = public, usable && err == nil
	case w.Kty == "OKP" && w.Crv == "Ed25519":
		public := ed25519.PublicKey(decode(w.X))
		key.public, usable = public, usable && len(public) == ed25519.PublicKeySize
	default:
		usable = false
	}
	return key, usable
}

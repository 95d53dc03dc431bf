package dnssec

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"math/big"

	"github.com/cloudflare/circl/sign/ed448"
	"github.com/miekg/dns"
)

// Supported reports whether signatures of the algorithm can be checked (RFC 8624, 3.1).
func Supported(algorithm uint8) bool {
	switch algorithm {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519, dns.ED448:
		return true
	}
	return false
}

// The DER prefixes that name each hash in an RSA signature (RFC 3110, 3; RFC 5702, 3).
const (
	sha1Prefix   = "\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14"
	sha256Prefix = "\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20"
	sha512Prefix = "\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40"
)

// signed reports whether the key made the signature of data.
func (k Key) signed(data, signature []byte) bool {
	switch public := []byte(k[keyHead:]); k.Algorithm() {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1:
		sum := sha1.Sum(data)
		return verifyRSA(public, append([]byte(sha1Prefix), sum[:]...), signature)
	case dns.RSASHA256:
		sum := sha256.Sum256(data)
		return verifyRSA(public, append([]byte(sha256Prefix), sum[:]...), signature)
	case dns.RSASHA512:
		sum := sha512.Sum512(data)
		return verifyRSA(public, append([]byte(sha512Prefix), sum[:]...), signature)
	case dns.ECDSAP256SHA256:
		sum := sha256.Sum256(data)
		return verifyECDSA(elliptic.P256(), public, sum[:], signature)
	case dns.ECDSAP384SHA384:
		sum := sha512.Sum384(data)
		return verifyECDSA(elliptic.P384(), public, sum[:], signature)
	case dns.ED25519:
		return len(public) == ed25519.PublicKeySize && ed25519.Verify(public, data, signature)
	case dns.ED448:
		return ed448.Verify(public, data, signature, "")
	}
	return false
}

func verifyECDSA(curve elliptic.Curve, public, digest, signature []byte) bool {
	const uncompressed = 4
	key, err := ecdsa.ParseUncompressedPublicKey(curve, append([]byte{uncompressed}, public...))
	if err != nil || len(signature) != len(public) {
		return false
	}
	half := len(signature) / 2
	return ecdsa.Verify(key, digest, new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
}

// The sizes of RSA keys. The exponent's limit bounds the cost of one check.
const minModulusBits, maxModulusBits, maxExponentBits = 512, 4096, 64

// verifyRSA does without crypto/rsa, which refuses the short keys and the exponent
// 2^32+1 that zones still use; the switch that allows short keys would weaken TLS too.
// It builds the one valid encoding and compares, so no padding is parsed (RFC 8017, 8.2.2).
func verifyRSA(public, digestInfo, signature []byte) bool {
	const leastPadding = 8
	exponent, modulus := splitRSA(public)
	size := (modulus.BitLen() + 7) / 8
	padding := size - len(digestInfo) - 3
	if modulus.BitLen() < minModulusBits || modulus.BitLen() > maxModulusBits || modulus.Bit(0) == 0 ||
		exponent.BitLen() < 2 || exponent.BitLen() > maxExponentBits || padding < leastPadding || len(signature) > size {
		return false
	}
	s := new(big.Int).SetBytes(signature)
	if s.Cmp(modulus) >= 0 {
		return false
	}
	want := append(append([]byte{0, 1}, bytes.Repeat([]byte{0xFF}, padding)...), 0)
	return bytes.Equal(s.Exp(s, exponent, modulus).FillBytes(make([]byte, size)), append(want, digestInfo...))
}

// splitRSA returns zeros for a malformed key (RFC 3110, 2).
func splitRSA(public []byte) (exponent, modulus *big.Int) {
	exponent, modulus = new(big.Int), new(big.Int)
	if len(public) < 3 {
		return exponent, modulus
	}
	length, rest := int(public[0]), public[1:]
	if length == 0 {
		length, rest = int(binary.BigEndian.Uint16(rest)), rest[2:]
	}
	if length >= len(rest) {
		return exponent, modulus
	}
	return exponent.SetBytes(rest[:length]), modulus.SetBytes(rest[length:])
}

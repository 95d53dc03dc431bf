package dnssec

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Key is the data of a DNSKEY record. Its methods take data of any length.
type Key []byte

const (
	keyHead     = 4 // flags, protocol and algorithm
	keyProtocol = 3
)

// Flags returns bits such as dns.ZONE, dns.SEP and dns.REVOKE.
func (k Key) Flags() uint16 {
	if len(k) <= keyHead {
		return 0
	}
	return binary.BigEndian.Uint16(k)
}

// Algorithm returns the number of the key's algorithm.
func (k Key) Algorithm() uint8 {
	if len(k) <= keyHead {
		return 0
	}
	return k[3]
}

// Tag is the checksum by which signatures name the key (RFC 4034, appendix B). Keys may share one.
func (k Key) Tag() uint16 {
	var sum uint32
	for i, b := range k {
		sum += uint32(b) << (8 * (1 - i&1))
	}
	return uint16(sum + sum>>16)
}

// Revoked reports whether the key has the REVOKE bit of RFC 5011.
func (k Key) Revoked() bool { return k.Flags()&dns.REVOKE != 0 }

// Unrevoked returns the key as it was before its REVOKE bit was set.
func (k Key) Unrevoked() Key {
	if k.Revoked() {
		k = slices.Clone(k)
		k[1] &^= dns.REVOKE
	}
	return k
}

// Usable reports whether the key is a zone key of a supported algorithm, and not revoked.
func (k Key) Usable() bool { return k.isZoneKey() && !k.Revoked() }

func (k Key) isZoneKey() bool {
	return k.Flags()&dns.ZONE != 0 && k[2] == keyProtocol && Supported(k.Algorithm())
}

// DS returns the SHA-256 digest record of the zone's key.
func (k Key) DS(zone wire.Name) DS {
	head := append(binary.BigEndian.AppendUint16(nil, k.Tag()), k.Algorithm(), dns.SHA256)
	return append(head, k.digest(zone, dns.SHA256)...)
}

func (k Key) digest(zone wire.Name, digestType uint8) []byte {
	data := slices.Concat([]byte(zone), k)
	switch digestType {
	case dns.SHA1:
		sum := sha1.Sum(data)
		return sum[:]
	case dns.SHA256:
		sum := sha256.Sum256(data)
		return sum[:]
	default:
		sum := sha512.Sum384(data)
		return sum[:]
	}
}

// DS is the data of a DS record. Its methods take data of any length.
type DS []byte

const dsHead = 4 // tag, algorithm and digest type

// Tag returns the tag of the key that the record stands for.
func (d DS) Tag() uint16 {
	if len(d) < dsHead {
		return 0
	}
	return binary.BigEndian.Uint16(d)
}

func (d DS) knownAlgorithm() bool { return len(d) >= dsHead && Supported(d[2]) }

// Usable reports whether both the algorithm and the digest type are supported.
func (d DS) Usable() bool {
	return d.knownAlgorithm() && (d[3] == dns.SHA1 || d[3] == dns.SHA256 || d[3] == dns.SHA384)
}

func (d DS) names(k Key) bool { return d.Usable() && d[2] == k.Algorithm() && d.Tag() == k.Tag() }

// Matches reports whether the record stands for the zone's key.
func (d DS) Matches(zone wire.Name, k Key) bool {
	return d.names(k) && bytes.Equal(d[dsHead:], k.digest(zone, d[3]))
}

// UsableDS returns the records to authenticate a zone's keys by. SHA-1 is left out
// beside a stronger digest (RFC 4509, 3). If none is left the zone is insecure
// (RFC 4035, 5.2), and why is the extended error that says so.
func UsableDS(set RRset) (usable []DS, why uint16) {
	why = dns.ExtendedErrorCodeUnsupportedDNSKEYAlgorithm
	for _, r := range set.Records {
		if d := DS(r.Data); d.Usable() {
			usable = append(usable, d)
		} else if d.knownAlgorithm() {
			why = dns.ExtendedErrorCodeUnsupportedDSDigestType
		}
	}
	if slices.ContainsFunc(usable, func(d DS) bool { return d[3] != dns.SHA1 }) {
		usable = slices.DeleteFunc(usable, func(d DS) bool { return d[3] == dns.SHA1 })
	}
	return usable, why
}

// WellFormed is false for a digest of a supported type that has the wrong length.
func (d DS) WellFormed() bool {
	return len(d) > dsHead && (!d.Usable() || len(d)-dsHead == len(Key(nil).digest(nil, d[3])))
}

package dnssec

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// The work that one request may cause, sub-queries included. Without limits, keys
// that share a tag multiply with signatures into minutes of work (CVE-2023-50387).
const (
	maxChecks       = 128
	maxFailedChecks = 16
	maxChecksPerSet = 8
	maxDigests      = 256
	// maxHashBlocks counts the SHA-1 blocks of NSEC3 hashing (CVE-2023-50868).
	maxHashBlocks = 8192
)

// Verifier checks the records of one request, and counts the work.
type Verifier struct {
	// Now is the time by which signatures are judged.
	Now time.Time
	// Memo may be nil.
	Memo *Memo

	checks, failedChecks, digests, hashBlocks int
}

// Verified describes a set whose signature holds.
type Verified struct {
	// TTL is the set's, capped by what was signed and by Left (RFC 4035, 5.3.3).
	TTL uint32
	// Left is the number of seconds until the signature expires.
	Left uint32
	// Encloser is set if the records were made from the wildcard under that name. They
	// are then secure only with a proof that nothing closer exists: see Proof.Expansion.
	Encloser wire.Name
	// Tag names the key that signed.
	Tag uint16
}

// Verify checks that one of the zone's keys has signed the set. One valid signature suffices (RFC 6840, 5.4).
func (v *Verifier) Verify(set RRset, zone wire.Name, keys []Key) (Verified, error) {
	return v.verify(set, zone, keys, Key.Usable)
}

func (v *Verifier) verify(set RRset, zone wire.Name, keys []Key, usable func(Key) bool) (Verified, error) {
	if set.Empty() || !set.couldBeIn(zone) {
		return Verified{}, Bogus(dns.ExtendedErrorCodeDNSBogus, "%s cannot be signed by %s", set, zone)
	}
	var failure error
	records, limit := set.canonical(), v.checks+maxChecksPerSet
	for _, r := range set.Signatures {
		signature, ok := ParseSignature(r)
		if !ok || !bytes.Equal(signature.Signer, zone) || !Supported(signature.Algorithm) {
			continue
		}
		owner := signature.signedOwner(set.Owner)
		err := v.check(&signature, owner, set.Type, records, keys, usable, limit)
		switch {
		case err == nil:
			return v.describe(set, &signature, owner, r.TTL), nil
		case errors.Is(err, ErrBudget):
			return Verified{}, err
		case failure == nil || codeOf(failure) == dns.ExtendedErrorCodeDNSKEYMissing: // a spare signature explains least
			failure = err
		}
	}
	if failure == nil {
		return Verified{}, Bogus(dns.ExtendedErrorCodeRRSIGsMissing, "%s has no signature by %s", set, zone)
	}
	return Verified{}, Bogus(codeOf(failure), "%s: %v", set, failure)
}

func codeOf(err error) uint16 {
	if bogus, ok := errors.AsType[*Error](err); ok {
		return bogus.Code
	}
	return dns.ExtendedErrorCodeDNSBogus
}

// check tries one signature with every key that it may name, until v.checks reaches limit.
func (v *Verifier) check(s *Signature, owner wire.Name, rtype uint16, records [][]byte, keys []Key, usable func(Key) bool, limit int) error {
	if owner == nil {
		return Bogus(dns.ExtendedErrorCodeDNSBogus, "the signature by key %d has a wrong count of labels", s.Tag)
	}
	var data []byte
	for _, key := range keys {
		if key.Algorithm() != s.Algorithm || !usable(key) || key.Tag() != s.Tag {
			continue
		}
		if err := s.CheckTime(v.Now); err != nil {
			return err
		}
		if v.checks >= maxChecks || v.failedChecks >= maxFailedChecks {
			return ErrBudget
		}
		if v.checks >= limit {
			return Bogus(dns.ExtendedErrorCodeDNSBogus, "too many signatures fail")
		}
		if data == nil {
			data = s.signedData(owner, rtype, records)
		}
		if v.checks++; v.Memo.signed(key, data, s.value) {
			return nil
		}
		v.failedChecks++
	}
	if data == nil {
		return Bogus(dns.ExtendedErrorCodeDNSKEYMissing, "it is signed by key %d, which is not among the trusted keys of %s", s.Tag, s.Signer)
	}
	return Bogus(dns.ExtendedErrorCodeDNSBogus, "the signature by key %d does not match the data", s.Tag)
}

func (v *Verifier) describe(set RRset, s *Signature, signedOwner wire.Name, signatureTTL uint32) Verified {
	left := s.Expiration - uint32(v.Now.Unix())
	verified := Verified{TTL: min(set.TTL(), signatureTTL, s.OriginalTTL, left), Left: left, Tag: s.Tag}
	if !bytes.Equal(signedOwner, set.Owner) {
		verified.Encloser = signedOwner.Parent()
	}
	return verified
}

// VerifyKeys authenticates a zone's DNSKEY set: a key that one of the DS records stands
// for must have signed it (RFC 4035, 5.2). It returns the keys that may sign the zone's data.
func (v *Verifier) VerifyKeys(set RRset, trusted []DS) (keys []Key, verified Verified, err error) {
	var entries []Key
	for _, r := range set.Records {
		key := Key(r.Data)
		if !key.Usable() {
			continue
		}
		keys = append(keys, key)
		tag := key.Tag()
		for _, d := range trusted {
			if d.Tag() != tag {
				continue
			}
			if v.digests++; v.digests > maxDigests {
				return nil, verified, ErrBudget
			}
			if d.Matches(set.Owner, key) {
				entries = append(entries, key)
				break
			}
		}
	}
	if len(entries) == 0 {
		return nil, verified, Bogus(dns.ExtendedErrorCodeDNSKEYMissing, "no DNSKEY of %s matches its DS or trust anchor", set.Owner)
	}
	if verified, err = v.Verify(set, set.Owner, entries); err != nil {
		return nil, verified, err
	}
	return keys, verified, nil
}

// Revokes reports whether a key with the REVOKE bit has signed the DNSKEY set, which
// is the one thing that such a key can still prove (RFC 5011, 2.1).
func (v *Verifier) Revokes(set RRset, key Key) bool {
	_, err := v.verify(set, set.Owner, []Key{key}, Key.isZoneKey)
	return key.Revoked() && err == nil
}

// Memo remembers signatures that have verified, such as that of a zone's SOA, which comes
// with every denial. It holds only the arithmetic: dates and trust are judged each time.
type Memo struct {
	mu    sync.Mutex
	slots [1 << 12][sha256.Size]byte
}

func (m *Memo) signed(key Key, data, signature []byte) bool {
	if m == nil {
		return key.signed(data, signature)
	}
	// The lengths keep bytes from passing from one part to the next.
	lengths := binary.BigEndian.AppendUint32(make([]byte, 0, 4), uint32(len(key))<<16|uint32(len(signature)))
	sum := sha256.Sum256(slices.Concat(lengths, key, signature, data))
	slot := &m.slots[int(binary.BigEndian.Uint16(sum[:]))%len(m.slots)]
	m.mu.Lock()
	known := *slot == sum
	m.mu.Unlock()
	if known {
		return true
	}
	if !key.signed(data, signature) {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	*slot = sum
	return true
}

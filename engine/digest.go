package engine

import (
	"crypto/sha256"
	"slices"
)

const digestSize = 8

type digest [digestSize]byte

func digestOf(name []byte) digest {
	sum := sha256.Sum256(name)
	return digest(sum[:digestSize])
}

// Anonymous returns the purge in a form that may be written to disk. A key can hold
// a secret, such as the token in a URL that a client posted to, so a key or a tag
// becomes PurgeDigests. The texts of such purges can be joined to make one purge.
func (p Purge) Anonymous() Purge {
	if p.Kind == PurgeKey || p.Kind == PurgeTag {
		sum := digestOf([]byte(p.Text))
		p.Kind, p.Text = PurgeDigests, string(sum[:])
	}
	return p
}

// DigestMatcher turns the text of a PurgeDigests into a test of an entry's key and tags.
func DigestMatcher(text string) func(key []byte, tags []string) bool {
	digests := make(map[digest]bool, len(text)/digestSize)
	for ; len(text) >= digestSize; text = text[digestSize:] {
		digests[digest([]byte(text[:digestSize]))] = true
	}
	return func(key []byte, tags []string) bool {
		return digests[digestOf(key)] || slices.ContainsFunc(tags, func(tag string) bool { return digests[digestOf([]byte(tag))] })
	}
}

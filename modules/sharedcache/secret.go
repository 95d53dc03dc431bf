package sharedcache

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"fmt"

	"github.com/hearthcache/hearth/engine"
)

const (
	shortestSecret = 16
	// encrypted marks the kind of a purge whose text is. A node that cannot read
	// one, as the first release cannot, purges everything, and so serves nothing outdated.
	encrypted engine.PurgeKind = 0x80
)

// secrets keeps the URLs in purges from Redis and its disk. A digest would hide
// them too, but every node would then have to search its whole cache for each POST.
type secrets struct {
	// own is nil if purges are sent in plain text.
	own, other cipher.AEAD
}

func checkSecret(value engine.Value) error {
	if length := len(value.Text()); length > 0 && length < shortestSecret {
		return fmt.Errorf("it must have at least %d bytes", shortestSecret)
	}
	return nil
}

// newCipher returns nil for an empty secret.
func newCipher(secret string) cipher.AEAD {
	if secret == "" {
		return nil
	}
	key := sha256.Sum256([]byte("hearth purges\x00" + secret))
	block, _ := aes.NewCipher(key[:])              // the key has a valid size
	aead, _ := cipher.NewGCMWithRandomNonce(block) // and the block is AES
	return aead
}

func (s secrets) encrypt(n notice) notice {
	if s.own != nil && n.purge.Text != "" {
		n.purge.Kind, n.purge.Text = n.purge.Kind|encrypted, string(s.own.Seal(nil, nil, []byte(n.purge.Text), nil))
	}
	return n
}

// decrypt leaves a purge as it is, and reports false, if it needs a secret that this node lacks.
func (s secrets) decrypt(purge *engine.Purge) bool {
	if purge.Kind&encrypted == 0 {
		return true
	}
	for _, aead := range [...]cipher.AEAD{s.own, s.other} {
		if aead == nil {
			continue
		}
		if text, err := aead.Open(nil, nil, []byte(purge.Text), nil); err == nil {
			purge.Kind, purge.Text = purge.Kind&^encrypted, string(text)
			return true
		}
	}
	return false
}

package lib

import (
	"crypto"
	"crypto/hmac"
	_ "crypto/md5" // for crypto.MD5, and likewise below
	"crypto/rand"
	_ "crypto/sha1"
	_ "crypto/sha256"
	_ "crypto/sha512"
	"crypto/subtle"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const maxRandomBytes = 1 << 20

func cryptoLibrary(libs *Libraries) *core.Class {
	hashes := map[string]crypto.Hash{"md5": crypto.MD5, "sha1": crypto.SHA1, "sha256": crypto.SHA256, "sha384": crypto.SHA384, "sha512": crypto.SHA512}
	names := []string{"md5", "sha1", "sha256", "sha384", "sha512"}
	library := &core.Class{Name: "hearth.crypto", Help: "Hashes, signatures and random bytes. Digests are bytes; hearth.encoding makes text of them."}
	for _, name := range names {
		hash := hashes[name]
		library.Members = append(library.Members, core.Member{
			Name: name, Usage: "(text)", Type: "string", Help: "Returns the " + hash.String() + " digest.",
			Call: func(L *glua.LState) int { return core.Results(L, glua.LString(digest(hash, vm.CheckText(L, 1)))) },
		})
	}
	library.Members = append(library.Members, core.Member{
		Name: "hmac", Usage: "(algorithm, key, text)", Type: "string", Help: "Returns the HMAC. The algorithm is the name of a hash, such as 'sha256'.",
		Call: func(L *glua.LState) int {
			hash, known := hashes[strings.ToLower(strings.ReplaceAll(vm.CheckText(L, 1), "-", ""))]
			if !known {
				core.Raisef(L, "hmac: the algorithm must be one of %s, and comes first", engine.Texts(names...))
			}
			return core.Results(L, glua.LString(authenticate(hash, []byte(vm.CheckText(L, 2)), vm.CheckText(L, 3))))
		},
	}, core.Member{
		Name: "equal", Usage: "(a, b)", Type: "boolean", Help: "Compares two strings in a time that does not depend on where they differ. Nil equals nothing.",
		Call: func(L *glua.LState) int {
			if L.Get(1) == glua.LNil || L.Get(2) == glua.LNil {
				return core.Results(L, glua.LFalse)
			}
			return core.Results(L, glua.LBool(subtle.ConstantTimeCompare([]byte(vm.CheckText(L, 1)), []byte(vm.CheckText(L, 2))) == 1))
		},
	}, core.Member{
		Name: "random", Usage: "(count)", Type: "string", Help: "Returns that many random bytes, fit for keys.",
		Call: func(L *glua.LState) int {
			count := core.CheckOption(L, engine.Option{Name: "random: the count", Type: engine.IntOption, Max: maxRandomBytes}, L.Get(1))
			bytes := make([]byte, int(count.Number()))
			_, _ = rand.Read(bytes) // documented never to fail
			return core.Results(L, glua.LString(bytes))
		},
	}, core.Member{
		Name: "jwt_verify", Usage: "(token, key, options)", Type: "table?, string?", Options: jwtOptions(),
		Help: "Returns the claims of a token that is signed by the key and valid now, or nil and why. The key is a secret, a PEM public key or certificate, or a JWK or JWK set.",
		Call: newVerifier(libs).verify,
	})
	return library
}

func digest(hash crypto.Hash, text string) []byte {
	h := hash.New()
	h.Write([]byte(text))
	return h.Sum(nil)
}

func authenticate(hash crypto.Hash, key []byte, text string) []byte {
	h := hmac.New(hash.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

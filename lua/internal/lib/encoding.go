package lib

import (
	"encoding/base64"
	"encoding/hex"
	"net/url"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

func encodingLibrary(*Libraries) *core.Class {
	library := &core.Class{Name: "hearth.encoding", Help: "Writes bytes as text, and reads them back."}
	add := func(name, form string, encode func([]byte) string, decode func(string) ([]byte, error)) {
		library.Members = append(library.Members, core.Member{
			Name: name + ".encode", Usage: "(bytes)", Type: "string", Help: "Returns " + form + ".",
			Call: func(L *glua.LState) int { return core.Results(L, glua.LString(encode([]byte(vm.CheckText(L, 1))))) },
		}, core.Member{
			Name: name + ".decode", Usage: "(text)", Type: "string?, string?", Help: "Returns the bytes, or nil and why.",
			Call: func(L *glua.LState) int {
				decoded, err := decode(vm.CheckText(L, 1))
				if err != nil {
					return failure(L, err)
				}
				return core.Results(L, glua.LString(decoded))
			},
		})
	}
	add("hex", "two lower-case digits for each byte", hex.EncodeToString, hex.DecodeString)
	add("base64", "Base64, with padding", base64.StdEncoding.EncodeToString, paddedOrNot(base64.RawStdEncoding))
	add("base64url", "Base64 with - and _, without padding", base64.RawURLEncoding.EncodeToString, paddedOrNot(base64.RawURLEncoding))
	add("url", "text that is safe in a path segment or a query parameter",
		func(text []byte) string { return strings.ReplaceAll(url.QueryEscape(string(text)), "+", "%20") },
		func(text string) ([]byte, error) {
			decoded, err := url.QueryUnescape(text)
			return []byte(decoded), err
		})
	return library
}

func paddedOrNot(raw *base64.Encoding) func(string) ([]byte, error) {
	return func(text string) ([]byte, error) { return raw.DecodeString(strings.TrimRight(text, "=\r\n")) }
}

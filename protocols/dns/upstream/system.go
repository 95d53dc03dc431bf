package upstream

import (
	"net/netip"
	"os"
	"strings"

	"github.com/hearthcache/hearth/engine/textfile"
)

// SystemTargets returns the name servers of a resolv.conf, but for those that isOwn picks.
func SystemTargets(path string, isOwn func(netip.AddrPort) bool) (targets []Target, err error) {
	const port = 53
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	err = textfile.Lines(file, func(_ int, line []byte) error {
		words := strings.FieldsFunc(string(line), func(r rune) bool { return r == ' ' || r == '\t' })
		if len(words) < 2 || words[0] != "nameserver" {
			return nil
		}
		text, _, _ := strings.Cut(strings.ReplaceAll(words[1], ";", "#"), "#")
		if address, err := ParseAddress(text, port); err == nil && !isOwn(address) {
			targets = append(targets, Target{Address: address})
		}
		return nil
	})
	return targets, err
}

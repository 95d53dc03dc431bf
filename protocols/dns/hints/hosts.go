package hints

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"

	"github.com/hearthcache/hearth/protocols/dns/internal/listfile"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// ReadHosts reads a hosts file. Lines that it cannot use are skipped and named in the warnings.
func ReadHosts(path string) (table *Table, warnings []string, err error) {
	table = NewTable()
	warnings, err = listfile.Read(path, func(file *listfile.File, number int, line []byte) {
		line, _, _ = bytes.Cut(line, []byte("#"))
		if words := bytes.Fields(line); len(words) > 0 {
			file.Note(number, table.addLine(words))
		}
	}, nil)
	return table, warnings, err
}

func (t *Table) addLine(words [][]byte) (err error) {
	address, err := netip.ParseAddr(string(words[0]))
	if err != nil {
		return fmt.Errorf("%.100q is not an IP address", words[0])
	}
	if len(words) == 1 {
		return errors.New("the address has no name")
	}
	// As in the C library, an address points back to its first name on its first line.
	reverse := reverseName(address.WithZone(""))
	for _, word := range words[1:] {
		name, failure := wire.AppendName(nil, word)
		if failure == nil && bytes.ContainsAny(word, ",;/:*\"'") {
			failure = fmt.Errorf("%.100q is not a host name", word)
		}
		if failure == nil {
			failure = t.addAddress(name, address)
		}
		if failure == nil && address.Is4In6() { // which the C library gives to those who ask for IPv4, too
			failure = t.addAddress(name, address.Unmap())
		}
		if failure == nil && !address.IsUnspecified() && t.pointers[reverse] == nil {
			t.pointers[reverse] = name
		}
		if failure != nil {
			err = failure
		}
	}
	return err
}

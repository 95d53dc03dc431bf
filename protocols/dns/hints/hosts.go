package hints

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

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
	// The first name is added last, so that the address points back to it.
	for _, word := range slices.Backward(words[1:]) {
		name, failure := wire.AppendName(nil, word)
		if failure == nil && bytes.ContainsAny(word, ",;/:*\"'") {
			failure = fmt.Errorf("%.100q is not a host name", word)
		}
		if failure == nil {
			failure = t.Add(name, address)
		}
		if failure != nil {
			err = failure
		}
	}
	return err
}

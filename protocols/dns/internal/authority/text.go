package authority

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const maxRecords = 250_000

// Parse reads the text of a zone file. Relative names end in origin, and $INCLUDE is refused.
func Parse(text, origin string) (records []packet.Record, err error) {
	err = Scan(text, origin, func(r packet.Record, _ string) error {
		if records = append(records, r); len(records) > maxRecords { // $GENERATE makes many of one line
			return fmt.Errorf("it has more than %d records", maxRecords)
		}
		return nil
	})
	return records, err
}

// Scan is Parse for a caller that also wants the comment after each record.
func Scan(text, origin string, visit func(r packet.Record, comment string) error) error {
	const usualTTL = 3600
	parser := dns.NewZoneParser(strings.NewReader(text+"\n"), origin, "")
	parser.SetDefaultTTL(usualTTL)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		r, err := fromLibrary(rr)
		if err == nil {
			err = visit(r, parser.Comment())
		}
		if err != nil {
			return err
		}
	}
	if err := parser.Err(); err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "dns: "))
	}
	return nil
}

func fromLibrary(rr dns.RR) (packet.Record, error) {
	header := rr.Header()
	owner, err := wire.ParseName(header.Name)
	if err != nil {
		return packet.Record{}, err
	}
	r := packet.Record{Owner: owner, Type: header.Rrtype, Class: header.Class, TTL: header.Ttl, Data: wire.RecordData(rr)}
	if len(r.Data) == 0 || r.Class != dns.ClassINET {
		return r, fmt.Errorf("the %s record of %s has no valid data of class IN", dns.Type(r.Type), owner)
	}
	return r, nil
}

func toLibrary(r packet.Record) (dns.RR, error) {
	header := dns.RR_Header{Name: r.Owner.String(), Rrtype: r.Type, Class: r.Class, Ttl: r.TTL, Rdlength: uint16(len(r.Data))}
	rr, _, err := dns.UnpackRRWithHeader(header, r.Data, 0)
	return rr, err
}

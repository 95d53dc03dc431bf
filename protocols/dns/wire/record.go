package wire

import (
	"bytes"
	"errors"
	"reflect"
	"strings"

	"github.com/miekg/dns"
)

// ParseRecord reads a type and its data as a zone file has them, such as
// "MX 10 mail". Relative names end in origin. The owner and TTL are left unset.
func ParseRecord(text, origin string) (Record, error) {
	parser := dns.NewZoneParser(strings.NewReader(". 0 IN "+text+"\n"), origin, "")
	rr, ok := parser.Next()
	if !ok && parser.Err() == nil {
		return Record{}, errors.New("there is no record")
	}
	if !ok {
		// Its position is within the one line, which would mislead.
		message, _, _ := strings.Cut(parser.Err().Error(), " at line: ")
		return Record{}, errors.New(strings.TrimPrefix(message, "dns: "))
	}
	data := RecordData(rr)
	if len(data) == 0 || len(strings.Fields(text)) < 2 {
		return Record{}, errors.New("the record has no data")
	}
	return Record{Type: rr.Header().Rrtype, Data: data}, nil
}

// ReadRecordData takes a record's data in wire format or as text. Some text is
// also valid wire format, such as any IPv6 address of 16 characters, so what is
// printable is tried as text first; but for TXT, where nearly all would pass, only in quotes.
func ReadRecordData(rtype uint16, data string) (Record, error) {
	asWire, isWire := Record{Type: rtype, Data: []byte(data)}, isRecordData(rtype, []byte(data))
	looksTyped := !strings.ContainsFunc(data, func(r rune) bool { return r < ' ' || r > '~' })
	if rtype == dns.TypeTXT || rtype == dns.TypeSPF {
		looksTyped = looksTyped && strings.HasPrefix(data, `"`) && strings.HasSuffix(data, `"`)
	}
	if isWire && !looksTyped {
		return asWire, nil
	}
	record, err := ParseRecord(dns.Type(rtype).String()+" "+data, ".")
	if err != nil && isWire {
		return asWire, nil
	}
	return record, err
}

// isRecordData reports whether data is well formed for the type, and not compressed.
func isRecordData(rtype uint16, data []byte) bool {
	if len(data) == 0 || len(data) > MaxMessage {
		return false
	}
	packed := append(appendWords([]byte{0}, int(rtype), dns.ClassINET, 0, 0, len(data)), data...)
	rr, end, err := dns.UnpackRR(packed, 0)
	return err == nil && end == len(packed) && bytes.Equal(RecordData(rr), data)
}

// RecordData returns a record's data, uncompressed, or nil if it cannot be packed.
func RecordData(rr dns.RR) []byte {
	packed := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(rr, packed, 0, nil, false)
	if err != nil || lacksName(rr) {
		return nil
	}
	return packed[NameLength(packed)+recordHead : end]
}

// lacksName is true of a record that was cut short before one of its names. The library reads
// such a one, for the sake of dynamic updates, and then packs it without that name.
func lacksName(rr dns.RR) bool {
	record := reflect.ValueOf(rr).Elem()
	for _, f := range reflect.VisibleFields(record.Type()) {
		if f.Type.Kind() == reflect.String && strings.HasSuffix(f.Tag.Get("dns"), "domain-name") && record.FieldByIndex(f.Index).String() == "" {
			return true
		}
	}
	return false
}

package packet

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const genericMark = `\#`

// Text returns the data as a zone file has it. Where that would not read back as
// the same bytes, it is in the generic form of RFC 3597, such as `\# 2 0a00`.
func (r Record) Text() string {
	header := dns.RR_Header{Name: ".", Rrtype: r.Type, Class: dns.ClassINET, Rdlength: uint16(len(r.Data))}
	if rr, _, err := dns.UnpackRRWithHeader(header, r.Data, 0); err == nil && len(r.Data) > 0 {
		text := strings.TrimPrefix(rr.String(), rr.Header().String())
		if data, err := ParseData(r.Type, text); err == nil && bytes.Equal(data, r.Data) {
			return text
		}
	}
	return strings.TrimSpace(fmt.Sprintf("%s %d %x", genericMark, len(r.Data), r.Data))
}

// ParseData reads what Text returns. Names need no final dot.
func ParseData(rtype uint16, text string) ([]byte, error) {
	words := strings.Fields(text)
	if len(words) < 2 || words[0] != genericMark {
		if strings.ContainsAny(text, "\r\n") { // the parser would stop there
			return nil, fmt.Errorf("%.100q has a line break; write it as \\010", text)
		}
		record, err := wire.ParseRecord(dns.Type(rtype).String()+" "+text, ".")
		return record.Data, err
	}
	data, err := hex.DecodeString(strings.Join(words[2:], ""))
	if err != nil || words[1] != fmt.Sprint(len(data)) {
		return nil, fmt.Errorf("%.100q is not a length and as many bytes in hex", text)
	}
	// Reading it as a message's data checks its size and its names.
	var m Message
	record := append(appendWords([]byte{0}, int(rtype), dns.ClassINET, 0, 0, len(data)), data...)
	if r, _, err := m.readRecord(record, 0); err != nil || !bytes.Equal(r.Data, data) || len(data) == 0 && !mayBeEmpty(rtype) {
		return nil, errBadData
	}
	return data, nil
}

// RcodeName returns a name such as "NXDOMAIN", or "RCODE" and the number.
func RcodeName(rcode int) string {
	if name, known := dns.RcodeToString[rcode]; known {
		return name
	}
	return fmt.Sprint("RCODE", rcode)
}

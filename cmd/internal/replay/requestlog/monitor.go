package requestlog

import (
	"errors"
	"net/netip"
	"strconv"
	"strings"
)

// monitorLog reads what Redis sends after MONITOR: `1700000000.123456 [0 127.0.0.1:50000] "GET" "key"`.
type monitorLog struct{ classify Classifier }

func (m monitorLog) parse(line string) (Request, error) {
	if line == "OK" || line == "+OK" {
		return Request{}, errNoRequest
	}
	stamp, rest, bracketed := strings.Cut(strings.TrimPrefix(line, "+"), " [")
	source, rest, quoted := strings.Cut(rest, `] "`)
	db, client := cutField(source)
	if !bracketed || !quoted || !isDigits(db) {
		return Request{}, errForeign
	}
	request := Request{Size: UnknownSize, Use: Other}
	var err error
	if request.Time, err = parseSeconds(stamp); err != nil {
		return request, err
	}
	if request.DB, err = strconv.Atoi(db); err != nil {
		return request, errors.New("the database's number is too large")
	}
	if client == "lua" { // a script's own commands never pass a proxy
		return request, errNoRequest
	}
	if address, err := netip.ParseAddrPort(client); err == nil {
		request.Client = address.Addr()
	}
	args, whole := splitArguments(rest)
	keys, cacheable, writes := m.classify(args)
	if !whole && (len(line) < maxLine/2 || cacheable) {
		return request, errors.New("an argument has no closing quote")
	}
	request.Verb = strings.ToUpper(string(args[0]))
	for _, arg := range args[1:] {
		request.Args = append(request.Args, string(arg))
	}
	for _, key := range keys {
		request.Tags = append(request.Tags, string(args[key]))
	}
	if len(keys) > 0 {
		request.Name = string(args[keys[0]])
	}
	// The arguments stay as Redis quoted them, so no two commands have one key.
	_, arguments := cutField(rest)
	request.Key = db + " " + request.Verb + " " + arguments
	if cacheable {
		request.Use = Cacheable
	} else if writes {
		request.Use = Write
	}
	return request, nil
}

// splitArguments undoes Redis's quoting, starting inside the first argument. It returns at least one.
func splitArguments(text string) (args [][]byte, whole bool) {
	buffer, start := make([]byte, 0, len(text)), 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			args, start = append(args, buffer[start:]), len(buffer)
			if !strings.HasPrefix(text[i+1:], ` "`) {
				return args, i+1 == len(text)
			}
			i += 2
		case c == '\\' && i+1 < len(text):
			b, length := unescape(text[i+1:])
			buffer, i = append(buffer, b), i+length
		default:
			buffer = append(buffer, c)
		}
	}
	return append(args, buffer[start:]), false
}

// unescape reads what follows a backslash.
func unescape(text string) (b byte, length int) {
	if i := strings.IndexByte("nrtab", text[0]); i >= 0 {
		return "\n\r\t\a\b"[i], 1
	}
	if text[0] == 'x' && len(text) >= 3 {
		if n, err := strconv.ParseUint(text[1:3], 16, 8); err == nil {
			return byte(n), 3
		}
	}
	return text[0], 1
}

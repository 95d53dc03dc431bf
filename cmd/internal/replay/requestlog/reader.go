package requestlog

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine/textfile"
)

const (
	// maxLine is where a line is cut off. Only a Redis write is readable after that.
	maxLine = 256 << 10
	// maxExamples is how many unreadable lines are named, and maxExcerpt how much of each.
	maxExamples = 5
	maxExcerpt  = 80
)

var (
	errNoRequest = errors.New("the line holds no request")
	errForeign   = errors.New("not in the log's format")
)

// Summary is what reading a log found.
type Summary struct {
	Format   string `json:"format"`
	Lines    int    `json:"lines"`
	Requests int    `json:"requests"`
	// Ignored lines are blank, comments, or Skipped.
	Ignored int `json:"ignored_lines"`
	// Skipped lines are the server's other messages, and requests that would not reach a cache.
	Skipped      int       `json:"skipped_lines"`
	FirstSkipped int       `json:"first_skipped_line"`
	Unreadable   int       `json:"unreadable_lines"`
	Examples     []BadLine `json:"first_unreadable"`
}

// BadLine is a line that could not be read.
type BadLine struct {
	Number int    `json:"line"`
	Cause  string `json:"cause"`
	Text   string `json:"text"`
}

// Reader holds what is needed to read any format.
type Reader struct {
	Classify Classifier
	// Today dates the logs whose times have no year.
	Today time.Time
}

// Read calls visit with each request in source, which may be gzipped. The first request decides the format. An error
// from visit ends the reading and is returned as it is.
func (r Reader) Read(source io.Reader, visit func(Format, Request) error) (Summary, error) {
	summary := Summary{Examples: []BadLine{}}
	plain, err := decompress(source)
	if err != nil {
		return summary, err
	}
	formats := r.formats()
	err = textfile.Lines(&clipper{source: textfile.NewReader(plain)}, func(number int, raw []byte) error {
		summary.Lines = number
		line := string(bytes.Trim(raw, " \t\x00"))
		i, request, err := parseAny(formats, line)
		switch {
		case err == nil:
			formats, summary.Format = formats[i:i+1], formats[i].Name
			summary.Requests++
			return visit(formats[0], request)
		case errors.Is(err, errNoRequest):
			if summary.Ignored++; !isComment(line) {
				summary.Skipped++
				summary.FirstSkipped = cmp.Or(summary.FirstSkipped, number)
			}
		default:
			if summary.Unreadable++; len(summary.Examples) < maxExamples {
				summary.Examples = append(summary.Examples, BadLine{number, err.Error(), excerpt(line)})
			}
		}
		return nil
	})
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) {
		err = fmt.Errorf("the gzip data is cut short or damaged after line %d", summary.Lines)
	}
	return summary, err
}

// formats returns each format with a parser that has read nothing yet. Those that are surest of a line come first.
func (r Reader) formats() []Format {
	dates, w3c, zeek := &calendar{today: r.Today}, &w3cLog{}, &zeekLog{}
	return []Format{
		{Name: "Hearth's DNS log", Protocol: "dns", parse: parseJSON[hearthQuery]},
		{Name: "AdGuard Home", Protocol: "dns", parse: parseJSON[adGuardLine]},
		{Name: "Zeek", Protocol: "dns", parse: parseJSON[zeekQuery]},
		{Name: "Caddy", Protocol: "http", parse: parseJSON[caddyLine]},
		{Name: "Zeek", Protocol: "dns", parse: zeek.parse, readHeader: zeek.readHeader},
		{Name: "W3C", Protocol: "http", parse: w3c.parse, readHeader: w3c.readHeader},
		{Name: "redis-cli MONITOR", Protocol: "resp", parse: monitorLog{r.Classify}.parse},
		{Name: "access log", Protocol: "http", parse: parseAccess},
		{Name: "Squid", Protocol: "http", parse: parseSquid},
		{Name: "dnsmasq", Protocol: "dns", parse: dnsmasqLog{dates}.parse},
		{Name: "Unbound", Protocol: "dns", parse: (&unboundLog{dates: dates}).parse},
		{Name: "BIND", Protocol: "dns", parse: bindLog{dates}.parse},
		{Name: "trace", parse: parseTrace},
		{Name: "CoreDNS", Protocol: "dns", parse: coreDNSLog{dates}.parse},
	}
}

// FormatList names the formats for a user.
const FormatList = "common and combined access logs, Squid, Caddy's JSON, W3C and CloudFront; Hearth's DNS log, dnsmasq,\n" +
	"Unbound, BIND, CoreDNS, AdGuard Home and Zeek's dns.log; redis-cli MONITOR; and lines of\n" + `"SECONDS KEY BYTES [CLIENT]"`

func isComment(line string) bool { return line == "" || line[0] == '#' }

func parseAny(formats []Format, line string) (which int, request Request, err error) {
	if isComment(line) {
		for _, format := range formats {
			if format.readHeader != nil {
				format.readHeader(line)
			}
		}
		return 0, request, errNoRequest
	}
	for i, format := range formats {
		if request, err = format.parse(line); !errors.Is(err, errForeign) {
			return i, request, err
		}
	}
	if len(formats) > 1 {
		err = errors.New("not in any known format")
	}
	return 0, request, err
}

func excerpt(text string) string {
	if len(text) > maxExcerpt {
		return strings.ToValidUTF8(text[:maxExcerpt], "") + "..."
	}
	return text
}

func decompress(source io.Reader) (io.Reader, error) {
	buffered := bufio.NewReaderSize(source, 64<<10)
	head, _ := buffered.Peek(10) // an error comes back with the first read
	starts := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	var tool string
	switch {
	case starts("\x1f\x8b"):
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, fmt.Errorf("the gzip data is cut short or damaged: %w", err)
		}
		return unzipped, nil
	case starts("\xfd7zXZ"):
		tool = "xzcat"
	case starts("\x28\xb5\x2f\xfd"):
		tool = "zstdcat"
	case starts("BZh") && bytes.HasSuffix(head, []byte("1AY&SY")):
		tool = "bzcat"
	case starts("PK\x03\x04"):
		tool = "unzip -p"
	default:
		return buffered, nil
	}
	return nil, fmt.Errorf("only gzip is unpacked here; use `%s FILE | hearth replay ... -`", tool)
}

// clipper drops what is past maxLine in each line, so that one huge line does not end the reading.
type clipper struct {
	source io.Reader
	length int // of the current line so far
}

func (c *clipper) Read(buffer []byte) (int, error) {
	for {
		n, err := c.source.Read(buffer)
		kept := 0
		for _, b := range buffer[:n] {
			if c.length++; b == '\n' || b == '\r' {
				c.length = 0
			}
			if c.length <= maxLine {
				buffer[kept] = b
				kept++
			}
		}
		if kept > 0 || n == 0 || err != nil {
			return kept, err
		}
	}
}

// cutField returns the first word of text, which starts with one, and the rest from its next word on.
func cutField(text string) (field, rest string) {
	for i := range len(text) {
		if text[i] == ' ' || text[i] == '\t' {
			return text[:i], strings.TrimLeft(text[i:], " \t")
		}
	}
	return text, ""
}

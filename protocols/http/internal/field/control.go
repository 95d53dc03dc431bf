package field

import (
	"net/http"
	"strings"
	"time"
)

// Seconds is the argument of a directive that may be absent.
type Seconds struct {
	Value time.Duration
	Given bool
}

// set keeps the first of several values. One that cannot be read counts as 0, which errs towards stale.
func (s *Seconds) set(argument string) {
	if !s.Given {
		s.Value, _ = Delta(argument)
		s.Given = true
	}
}

// Control holds the cache directives of a request or a response.
type Control struct {
	MaxAge, SharedMaxAge, MinFresh, MaxStale Seconds
	StaleWhileRevalidate, StaleIfError       Seconds

	NoStore, NoCache, Private, Public bool
	MustRevalidate, ProxyRevalidate   bool
	MustUnderstand, Immutable         bool
	OnlyIfCached                      bool
}

// ParseControl reads Cache-Control without allocating. A no-cache or private that names
// fields is taken to cover the whole response.
func ParseControl(list string) (c Control) {
	for member := range Members(list) {
		name, argument, _ := strings.Cut(member, "=")
		if len(argument) >= 2 && argument[0] == '"' && argument[len(argument)-1] == '"' {
			argument = argument[1 : len(argument)-1]
		}
		if strings.HasSuffix(name, " ") {
			name, argument = Trim(name), "0"
		}
		c.apply(name, argument)
		if strings.ContainsAny(member, "; \t") {
			c.applyMistyped(member)
		}
	}
	return c
}

// applyMistyped heeds the bans in a member such as "private; max-age=0", whose writer forgot the commas.
func (c *Control) applyMistyped(member string) {
	member, _, _ = strings.Cut(member, `"`)
	for word := range strings.FieldsFuncSeq(member, func(r rune) bool { return r == ';' || r == ' ' || r == '\t' }) {
		c.Private = c.Private || strings.EqualFold(word, "private")
		c.NoStore = c.NoStore || strings.EqualFold(word, "no-store")
		c.NoCache = c.NoCache || strings.EqualFold(word, "no-cache")
	}
}

func (c *Control) apply(name, argument string) {
	var buffer [len("stale-while-revalidate")]byte
	if len(name) > len(buffer) {
		return
	}
	switch string(appendLower(buffer[:0], name)) {
	case "max-age":
		c.MaxAge.set(argument)
	case "s-maxage":
		c.SharedMaxAge.set(argument)
	case "min-fresh":
		c.MinFresh.set(argument)
	case "max-stale":
		if c.MaxStale.set(argument); argument == "" {
			c.MaxStale.Value = LongestDelta
		}
	case "stale-while-revalidate":
		c.StaleWhileRevalidate.set(argument)
	case "stale-if-error":
		c.StaleIfError.set(argument)
	case "no-store":
		c.NoStore = true
	case "no-cache":
		c.NoCache = true
	case "private":
		c.Private = true
	case "public":
		c.Public = true
	case "must-revalidate":
		c.MustRevalidate = true
	case "proxy-revalidate":
		c.ProxyRevalidate = true
	case "must-understand":
		c.MustUnderstand = true
	case "immutable":
		c.Immutable = true
	case "only-if-cached":
		c.OnlyIfCached = true
	}
}

func appendLower(dst []byte, text string) []byte {
	for i := range len(text) {
		c := text[i]
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}

// Device is the name by which Surrogate-Control can address Hearth.
const Device = "hearth"

// ResponseControl returns the directives that govern a response here. If they are targeted,
// they came from a field for surrogates, and Expires does not count either.
func ResponseControl(header http.Header) (c Control, targeted bool) {
	if c, targeted = parseTargeted(Joined(header, "Cdn-Cache-Control")); targeted {
		return c, true
	}
	c = ParseControl(Joined(header, "Cache-Control"))
	if header["Cache-Control"] == nil { // an origin from before that field
		c.NoCache = Has(Joined(header, "Pragma"), "no-cache")
	}
	surrogate := parseSurrogate(Joined(header, "Surrogate-Control"))
	if !surrogate.NoStore && !surrogate.MaxAge.Given {
		return c, false
	}
	// The field may be meant for another surrogate, which knows more about what is personal.
	surrogate.Private = c.Private
	return surrogate, true
}

// parseSurrogate reads Surrogate-Control (W3C Edge Architecture Specification). A directive
// that names this device beats one that names none.
func parseSurrogate(list string) Control {
	var general, own Control
	for member := range Members(list) {
		directive, device, addressed := strings.Cut(member, ";")
		c := &general
		if addressed {
			if c = &own; !strings.EqualFold(Trim(device), Device) {
				continue
			}
		}
		name, argument, _ := strings.Cut(Trim(directive), "=")
		argument, extension, extended := strings.Cut(argument, "+")
		if c.apply(name, argument); extended && strings.EqualFold(name, "max-age") {
			c.StaleWhileRevalidate.set(extension)
		}
	}
	if own.NoStore || own.MaxAge.Given {
		return own
	}
	return general
}

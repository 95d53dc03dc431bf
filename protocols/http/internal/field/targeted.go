package field

import (
	"regexp"
	"strings"
)

// The grammar of a dictionary's members (RFC 8941, 3.2).
const (
	sfKey       = `[a-z*][a-z0-9_.*-]*`
	sfBareItem  = `(?:-?[0-9]{1,12}\.[0-9]{1,3}|-?[0-9]{1,15}|"(?:[ !#-\[\]-~]|\\["\\])*"|[A-Za-z*][!#$%&'*+.^_\x60|~0-9A-Za-z:/-]*|:[A-Za-z0-9+/=]*:|\?[01])`
	sfParams    = `(?:; *` + sfKey + `(?:=` + sfBareItem + `)?)*`
	sfItem      = sfBareItem + sfParams
	sfInnerList = `\( *(?:` + sfItem + `(?: +` + sfItem + `)* *)?\)`
)

var dictionaryMember = regexp.MustCompile(`^(` + sfKey + `)(?:=(` + sfBareItem + `|` + sfInnerList + `))?` + sfParams + `$`)

// parseTargeted reads CDN-Cache-Control (RFC 9213), and reports whether it is valid and not empty.
func parseTargeted(list string) (c Control, valid bool) {
	if list = Trim(list); list == "" || strings.HasSuffix(list, ",") {
		return c, false
	}
	values := map[string]string{} // the last of a key counts
	for list != "" {
		var member string
		member, list = cutMember(list)
		parts := dictionaryMember.FindStringSubmatch(member)
		if parts == nil {
			return c, false
		}
		values[parts[1]] = parts[2]
	}
	for name, value := range values {
		switch name {
		case "max-age", "s-maxage", "stale-while-revalidate", "stale-if-error":
			if _, isCount := Delta(value); !isCount {
				return Control{}, false
			}
		}
		if value != "?0" {
			c.apply(name, value)
		}
	}
	return c, true
}

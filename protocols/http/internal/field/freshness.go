package field

import (
	"net/http"
	"strings"
	"time"
)

// Lifetime returns how long a response says that it stays fresh, if it says. Date must be valid.
func Lifetime(header http.Header, control Control, targeted bool) (lifetime time.Duration, stated bool) {
	switch {
	case control.NoCache:
		return 0, true
	case control.SharedMaxAge.Given:
		return control.SharedMaxAge.Value, true
	case control.MaxAge.Given:
		return control.MaxAge.Value, true
	case targeted || len(header["Expires"]) == 0:
		return 0, false
	}
	expires, valid := Date(header, "Expires")
	if !valid {
		return 0, true
	}
	date, _ := Date(header, "Date")
	return min(max(expires.Sub(date), 0), LongestDelta), true
}

// HeuristicLifetime is a tenth of the time for which a response had not changed.
func HeuristicLifetime(header http.Header) time.Duration {
	modified, known := Date(header, "Last-Modified")
	if !known {
		return 0
	}
	date, _ := Date(header, "Date")
	return max(date.Sub(modified)/10, 0).Truncate(time.Second)
}

// InitialAge is a response's age on arrival (RFC 9111, 4.2.3), for a fetch that took delay.
func InitialAge(header http.Header, arrived time.Time, delay time.Duration) time.Duration {
	first, _ := cutMember(header.Get("Age"))
	first, _, _ = strings.Cut(first, ";")
	stated, _ := Delta(first)
	age := stated + delay
	// Date has whole seconds, so it may seem up to one older than it is.
	if date, known := Date(header, "Date"); known {
		age = max(age, arrived.Truncate(time.Second).Sub(date))
	}
	return min(age, LongestDelta)
}

// CacheableByDefault reports whether a status may be stored with no word from the origin (RFC 9110, 15.1).
func CacheableByDefault(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

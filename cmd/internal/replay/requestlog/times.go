package requestlog

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	// Counts of seconds below smallTimes, which is about three years, are not Unix times.
	smallTimes = 100_000_000
	// smallTimesStart is a Monday's midnight in UTC.
	smallTimesStart = 1_704_067_200
	// lastTime is the start of 2100.
	lastTime = 4_102_444_800
)

func isDigits(text string) bool {
	for i := range len(text) {
		if text[i] < '0' || text[i] > '9' {
			return false
		}
	}
	return text != ""
}

// parseSeconds reads a count of seconds with an optional fraction.
func parseSeconds(text string) (time.Time, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	if !isDigits(whole) || fraction != "" && !isDigits(fraction) {
		return time.Time{}, errForeign
	}
	seconds, err := strconv.ParseInt(whole, 10, 64)
	if err != nil || seconds >= lastTime {
		return time.Time{}, fmt.Errorf("the time %s is after 2099; times are in seconds", excerpt(text))
	}
	if seconds < smallTimes {
		seconds += smallTimesStart
	}
	var nanos int64
	for i := range 9 {
		if nanos *= 10; i < len(fraction) {
			nanos += int64(fraction[i] - '0')
		}
	}
	return time.Unix(seconds, nanos).UTC(), nil
}

// parseDate keeps the offset that the text states, whatever this machine's zone is.
func parseDate(text string, layouts ...string) (time.Time, error) {
	for _, layout := range layouts {
		if t, err := time.ParseInLocation(layout, text, time.UTC); err == nil {
			if t.Unix() < smallTimes || t.Unix() >= lastTime {
				return t, fmt.Errorf("the time %s is not between 1974 and 2099", excerpt(text))
			}
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("cannot read the time %q", excerpt(text))
}

// calendar reads the times that daemons and system logs put before a message, and supplies the year where they omit it.
type calendar struct {
	today, last time.Time
}

// date gives the request the time that prefix starts with.
func (c *calendar) date(request Request, prefix string) (_ Request, err error) {
	request.Time, err = c.parsePrefix(prefix)
	return request, err
}

// bindDate is how BIND writes a date by default.
const bindDate = "2-Jan-2006"

func isBINDDate(text string) bool {
	_, err := time.Parse(bindDate, text)
	return err == nil
}

// parsePrefix returns the zero time for a prefix that is empty.
func (c *calendar) parsePrefix(prefix string) (time.Time, error) {
	first, rest := cutField(prefix)
	second, _ := cutField(rest)
	switch {
	case first == "":
		return time.Time{}, nil
	case first[0] == '[':
		if t, err := parseSeconds(strings.Trim(first, "[]")); err == nil {
			return t, nil
		}
	case len(first) == len(time.DateOnly) && first[4] == '-':
		return parseDate(first+" "+second, time.DateTime)
	case strings.Count(first, "-") == 2 && len(first) <= len("02-Jan-2006"):
		return parseDate(first+" "+second, bindDate+" "+time.TimeOnly)
	case len(first) > len(time.DateOnly) && first[4] == '-':
		return parseDate(first, time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05")
	case isDigits(second):
		return c.parseSyslog(prefix)
	case len(first) == len("Mon") && len(second) == len("Jan"):
		return c.parseSyslog(rest)
	}
	return time.Time{}, fmt.Errorf("cannot read the time %q", excerpt(prefix))
}

// parseSyslog reads "Jan  2 15:04:05", which a year may follow.
func (c *calendar) parseSyslog(prefix string) (time.Time, error) {
	month, rest := cutField(prefix)
	day, rest := cutField(rest)
	clock, rest := cutField(rest)
	stamp := month + " " + day + " " + clock
	if year, _ := cutField(rest); len(year) == 4 && isDigits(year) {
		return parseDate(stamp+" "+year, "Jan 2 15:04:05 2006")
	}
	t, err := time.Parse("Jan 2 15:04:05", stamp)
	if err != nil {
		return t, fmt.Errorf("cannot read the time %q", excerpt(stamp))
	}
	// The first line is in the past year, and each other within half a year of the one before.
	latest := c.today.Add(48 * time.Hour)
	if !c.last.IsZero() {
		latest = c.last.Add(183 * 24 * time.Hour)
	}
	if c.last = t.AddDate(latest.Year(), 0, 0); c.last.After(latest) {
		c.last = t.AddDate(latest.Year()-1, 0, 0)
	}
	if c.last.Unix() < smallTimes || c.last.Unix() >= lastTime {
		return t, fmt.Errorf("the dates are too far out of order to find the year of %s", stamp)
	}
	return c.last, nil
}

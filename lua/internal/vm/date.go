package vm

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"
)

func (s *State) osDate(L *lua.LState) int {
	moment := s.wall()
	if L.Get(2) != lua.LNil {
		moment = time.Unix(integer(L, 2), 0).In(moment.Location())
	}
	format, utc := strings.CutPrefix(optText(L, 1, "%c"), "!")
	if utc {
		moment = moment.In(time.FixedZone("GMT", 0))
	}
	if !strings.HasPrefix(format, "*t") {
		return push(L, lua.LString(strftime(format, moment)))
	}
	fields := L.NewTable()
	for name, value := range map[string]int{
		"year": moment.Year(), "month": int(moment.Month()), "day": moment.Day(),
		"hour": moment.Hour(), "min": moment.Minute(), "sec": moment.Second(),
		"wday": int(moment.Weekday()) + 1, "yday": moment.YearDay(),
	} {
		fields.RawSetString(name, lua.LNumber(value))
	}
	fields.RawSetString("isdst", lua.LBool(moment.IsDST()))
	return push(L, fields)
}

func (s *State) osTime(L *lua.LState) int {
	now := s.wall()
	if L.Get(1) == lua.LNil {
		return push(L, lua.LNumber(now.Unix()))
	}
	const required = -1
	table := L.CheckTable(1)
	field := func(name string, fallback int) int {
		if number, ok := ToNumber(L.GetField(table, name)); ok {
			return int(number)
		}
		if fallback == required {
			raisef(L, "field '%s' missing in date table", name)
		}
		return fallback
	}
	day, month, year := field("day", required), field("month", required), field("year", required)
	moment := time.Date(year, time.Month(month), day, field("hour", 12), field("min", 0), field("sec", 0), 0, now.Location())
	return push(L, lua.LNumber(moment.Unix()))
}

// strftime is C's, in the C locale.
func strftime(format string, t time.Time) string {
	var out strings.Builder
	for i := 0; i < len(format); i++ {
		if format[i] != '%' || i+1 == len(format) {
			out.WriteByte(format[i])
			continue
		}
		i++
		out.WriteString(dateField(format[i], t))
	}
	return out.String()
}

func dateField(verb byte, t time.Time) string {
	if layout, ok := map[byte]string{
		'a': "Mon", 'A': "Monday", 'b': "Jan", 'h': "Jan", 'B': "January", 'c': time.ANSIC,
		'd': "02", 'D': "01/02/06", 'x': "01/02/06", 'e': "_2", 'F': time.DateOnly, 'H': "15",
		'I': "03", 'j': "002", 'm': "01", 'M': "04", 'p': "PM", 'P': "pm", 'r': "03:04:05 PM",
		'R': "15:04", 'S': "05", 'T': time.TimeOnly, 'X': time.TimeOnly, 'y': "06", 'Y': "2006",
		'z': "-0700", 'Z': "MST", 'n': "\n", 't': "\t", '%': "%",
	}[verb]; ok {
		return t.Format(layout)
	}
	weekday := int(t.Weekday())
	sinceMonday := (weekday + 6) % 7
	isoYear, isoWeek := t.ISOWeek()
	switch verb {
	case 'C':
		return fmt.Sprintf("%02d", t.Year()/100)
	case 'G':
		return strconv.Itoa(isoYear)
	case 'g':
		return fmt.Sprintf("%02d", isoYear%100)
	case 'k':
		return fmt.Sprintf("%2d", t.Hour())
	case 'l':
		return fmt.Sprintf("%2s", t.Format("3"))
	case 's':
		return strconv.FormatInt(t.Unix(), 10)
	case 'u':
		return strconv.Itoa(sinceMonday + 1)
	case 'w':
		return strconv.Itoa(weekday)
	case 'U':
		return fmt.Sprintf("%02d", (t.YearDay()+6-weekday)/7)
	case 'W':
		return fmt.Sprintf("%02d", (t.YearDay()+6-sinceMonday)/7)
	case 'V':
		return fmt.Sprintf("%02d", isoWeek)
	}
	return string([]byte{'%', verb})
}

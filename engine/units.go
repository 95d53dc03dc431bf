package engine

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// scale is a unit that text may name.
type scale struct {
	// names holds the usual spelling first.
	names []string
	size  float64
}

// timeScales and sizeScales are ordered from the largest.
func timeScales() []scale {
	return []scale{
		{[]string{"d", "day", "days"}, float64(24 * time.Hour)},
		{[]string{"h", "hour", "hours"}, float64(time.Hour)},
		{[]string{"m", "min", "minute", "minutes"}, float64(time.Minute)},
		{[]string{"s", "sec", "second", "seconds"}, float64(time.Second)},
		{[]string{"ms", "millisecond", "milliseconds"}, float64(time.Millisecond)},
	}
}

func sizeScales() []scale {
	return []scale{
		{[]string{"TB", "T", "TiB"}, 1 << 40},
		{[]string{"GB", "G", "GiB"}, 1 << 30},
		{[]string{"MB", "M", "MiB"}, 1 << 20},
		{[]string{"kB", "K", "KiB"}, 1 << 10},
		{[]string{"B", "bytes"}, 1},
	}
}

// readScaled adds up amounts with units, as in '1h 30m'.
func readScaled(text string, scales []scale) (total float64, ok bool) {
	const digits = "0123456789."
	for text = strings.TrimSpace(text); text != ""; ok = true {
		rest := strings.TrimLeft(text, digits)
		amount, err := strconv.ParseFloat(text[:len(text)-len(rest)], 64)
		end := strings.IndexAny(rest, digits)
		if end < 0 {
			end = len(rest)
		}
		size := findScale(strings.TrimSpace(rest[:end]), scales)
		if err != nil || size == 0 {
			return 0, false
		}
		total, text = total+amount*size, rest[end:]
	}
	return total, ok
}

func findScale(name string, scales []scale) float64 {
	for _, s := range scales {
		for _, spelling := range s.names {
			if strings.EqualFold(name, spelling) {
				return s.size
			}
		}
	}
	return 0
}

// formatScaled uses the largest unit that gives a whole number.
func formatScaled(n float64, scales []scale, gap string) string {
	for _, s := range scales {
		if n >= s.size && math.Mod(n, s.size) == 0 {
			return formatNumber(n/s.size) + gap + s.names[0]
		}
	}
	least := scales[len(scales)-1]
	return formatNumber(n/least.size) + gap + least.names[0]
}

func (o Option) unit() time.Duration {
	if o.Unit == 0 {
		return time.Millisecond
	}
	return o.Unit
}

func (o Option) readDuration(given Value) (Value, bool) {
	if nanoseconds, ok := readScaled(given.text, timeScales()); ok {
		given = Number(math.Round(nanoseconds) / float64(o.unit()))
	}
	return o.readNumber(given)
}

func (o Option) readSize(given Value) (Value, bool) {
	if bytes, ok := readScaled(given.text, sizeScales()); ok {
		given = Number(bytes)
	}
	value, ok := o.readNumber(given)
	return Number(math.Floor(value.number)), ok
}

// Format writes a value as the docs would: a duration or a size as text with its unit.
func (o Option) Format(value Value) string {
	if value.kind == NumberValue && value.number != 0 {
		switch o.Type {
		case DurationOption:
			value = Text(formatScaled(float64(o.Duration(value)), timeScales(), ""))
		case SizeOption:
			value = Text(formatScaled(value.number, sizeScales(), " "))
		default:
		}
	}
	return value.String()
}

func (o Option) formatSpan() string {
	if o.Max == 0 {
		return "of at least " + o.Format(Number(o.Min))
	}
	return "from " + o.Format(Number(o.Min)) + " to " + o.Format(Number(o.Max))
}

func (o Option) expectsDuration() string {
	units := o.unit().String()
	for _, s := range timeScales() {
		if s.size == float64(o.unit()) {
			units = s.names[len(s.names)-1]
		}
	}
	if o.Min == 0 && o.Max == 0 {
		return "a duration such as '30s' or '5m' (a bare number is " + units + ")"
	}
	return "a duration " + o.formatSpan() + " (a bare number is " + units + ")"
}

func (o Option) expectsSize() string {
	if o.Min == 0 && o.Max == 0 {
		return "a size such as '100 MB' (a bare number is bytes)"
	}
	return "a size " + o.formatSpan() + " (a bare number is bytes)"
}

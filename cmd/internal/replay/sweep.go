package replay

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// maxVariants bounds the servers that run side by side.
const maxVariants = 32

// Variant is a set of changes to the config.
type Variant []Setting

// Setting is one change: a Lua name such as predict.window, or "ttl", "latency" or "entries".
type Setting struct{ Name, Value string }

// ParseSweeps returns every combination of texts such as "predict.window=5,15,30".
func ParseSweeps(texts []string) ([]Variant, error) {
	if len(texts) == 0 {
		return nil, nil
	}
	wellFormed := regexp.MustCompile(`^(ttl|latency|entries|[A-Za-z_]\w*(\.[A-Za-z_]\w*)+)$`)
	variants := []Variant{nil}
	for _, text := range texts {
		name, list, _ := strings.Cut(text, "=")
		name = strings.TrimSpace(name)
		if !wellFormed.MatchString(name) {
			return nil, fmt.Errorf("--sweep %q must look like predict.window=5,15,30", text)
		}
		if slices.ContainsFunc(variants[0], func(s Setting) bool { return s.Name == name }) {
			return nil, fmt.Errorf("--sweep names %s twice", name)
		}
		var crossed []Variant
		for _, variant := range variants {
			for value := range strings.SplitSeq(list, ",") {
				if value = strings.TrimSpace(value); value == "" {
					return nil, fmt.Errorf("--sweep %q lacks a value; it must look like predict.window=5,15,30", text)
				}
				crossed = append(crossed, append(slices.Clone(variant), Setting{name, value}))
			}
		}
		if variants = crossed; len(variants) > maxVariants {
			return nil, fmt.Errorf("--sweep makes over %d combinations", maxVariants)
		}
	}
	return variants, nil
}

// ParseTTL reads a number of seconds, or a duration such as 5m.
func ParseTTL(text string) (time.Duration, error) {
	seconds, err := strconv.ParseFloat(text, 64)
	if duration, bad := time.ParseDuration(text); bad == nil {
		seconds, err = duration.Seconds(), nil
	}
	if err != nil || !(seconds >= 0) {
		return 0, fmt.Errorf("ttl must be a number of seconds, not %q", text)
	}
	return time.Duration(math.Round(min(seconds, engine.Forever.Seconds()) * float64(time.Second))), nil
}

// ParseLatency reads a number of milliseconds, or a duration such as 0.5s.
func ParseLatency(text string) (time.Duration, error) {
	latency, err := time.ParseDuration(text)
	if err != nil {
		latency, err = time.ParseDuration(text + "ms")
	}
	if err != nil || latency < 0 || latency > time.Hour {
		return 0, fmt.Errorf("latency must be a number of milliseconds, up to an hour, not %q", text)
	}
	return latency, nil
}

func (v Variant) apply(server Server, options *Options) error {
	for _, s := range v {
		var err error
		switch s.Name {
		case "ttl":
			options.TTL, err = ParseTTL(s.Value)
		case "latency":
			options.Latency, err = ParseLatency(s.Value)
		case "entries":
			if options.Entries, err = strconv.Atoi(s.Value); err != nil || options.Entries < 1 {
				err = fmt.Errorf("entries must be a whole number of at least 1, not %q", s.Value)
			}
		default:
			table, _, _ := strings.Cut(s.Name, ".")
			if server.Run(fmt.Sprintf("assert(type(%s) == 'table')", table)) != nil {
				err = fmt.Errorf("the config does not load %s", table)
			} else {
				err = server.Run(s.Name + " = " + s.literal())
			}
		}
		if err != nil {
			return fmt.Errorf("--sweep %s=%s: %w", s.Name, s.Value, err)
		}
	}
	return nil
}

func (s Setting) isText() bool {
	return s.Value != "true" && s.Value != "false" && !regexp.MustCompile(`^-?(0|[1-9]\d*)(\.\d+)?$`).MatchString(s.Value)
}

// literal writes the value as Lua.
func (s Setting) literal() string {
	if !s.isText() {
		return s.Value
	}
	var quoted strings.Builder
	for _, b := range []byte(s.Value) {
		fmt.Fprintf(&quoted, `\%03d`, b)
	}
	return "'" + quoted.String() + "'"
}

func (v Variant) String() string {
	words := make([]string, len(v))
	for i, s := range v {
		words[i] = s.Name + "=" + s.Value
	}
	return strings.Join(words, " ")
}

// MarshalJSON writes the settings as an object.
func (v Variant) MarshalJSON() ([]byte, error) {
	values := map[string]json.RawMessage{}
	for _, s := range v {
		if values[s.Name] = json.RawMessage(s.Value); s.isText() {
			values[s.Name], _ = json.Marshal(s.Value) // cannot fail for a string
		}
	}
	return json.Marshal(values)
}

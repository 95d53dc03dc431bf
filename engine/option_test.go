package engine

import (
	"fmt"
	"strings"
	"testing"
)

func sampleOptions() Options {
	return Options{
		{Name: "window", Aliases: []string{"span"}, Type: FloatOption, Min: 1, Max: 60, Default: Number(15)},
		{Name: "period", Type: IntOption, Default: Number(24)},
		{Name: "sample", Type: PercentOption, Max: 100},
		{Name: "budget", Type: RatioOption, Max: 10},
		{Name: "enabled", Type: SwitchOption},
		{Name: "policy", Type: TextOption, Choices: []string{"lru", "chance"}},
		{Name: "include", Type: ListOption},
		{Name: "password", Type: TextOption, Secret: true},
	}
}

func TestOptionsAreReadAsPeopleTypeThem(t *testing.T) {
	for _, c := range []struct {
		name  string
		given Value
		want  string
	}{
		{"window", Text(" 15 "), "15"},
		{"period", Number(24 * (60 / 0.1000000000000001)), "14400"},
		{"sample", Text("10 %"), "10"},
		{"budget", Text("25%"), "0.25"},
		{"enabled", Bool(true), "1"},
		{"enabled", Text("Off"), "0"},
		{"policy", Text("LRU"), "'lru'"},
		{"include", Text("user:"), "{ 'user:' }"},
		{"windw", Number(5), "unknown option 'windw'; did you mean 'window'?"},
		{"window", Number(61), "window must be a number from 1 to 60, not 61"},
		{"window", Text("NaN"), "window must be a number from 1 to 60, not 'NaN'"},
		{"window", Text("5%"), "window must be a number from 1 to 60, not '5%'"},
		{"period", Number(1.5), "period must be a whole number of at least 0, not 1.5"},
		{"enabled", Number(2), "enabled must be 0 or 1, not 2"},
		{"policy", Text("fifo"), "policy must be one of 'lru', 'chance', not 'fifo'"},
		{"password", Texts("hunter2"), "password must be a string"},
	} {
		settings, err := sampleOptions().Apply(Settings{}, []Field{{c.name, c.given}})
		got := settings.Value(c.name).String()
		if err != nil {
			got = err.Error()
		}
		equal(t, c.name+" = "+c.given.String(), got, c.want)
	}
}

func FuzzOptionText(f *testing.F) {
	f.Add("10%")
	f.Add("1e3")
	f.Fuzz(func(t *testing.T, text string) {
		for _, option := range sampleOptions() {
			if value, err := option.Parse(Text(text)); err == nil {
				if again, err := option.Parse(value); err != nil || !again.Equal(value) {
					t.Fatalf("%s: %q reads as %s, and that as %s, %v", option.Name, text, value, again, err)
				}
			}
		}
	})
}

type loggingModule struct{ log *[]string }

func (m loggingModule) Configure(s Settings) {
	*m.log = append(*m.log, fmt.Sprint("configure ", s.Int("window"), " ", s.Int("period")))
}
func (loggingModule) Hooks(*Cache) Hooks { return Hooks{} }
func (m loggingModule) Close()           { *m.log = append(*m.log, "close") }

func TestAModuleKeepsOmittedOptionsAndABadChangeChangesNothing(t *testing.T) {
	r := newRig(t)
	var log []string
	spec := &ModuleSpec{Name: "m", Options: sampleOptions(), New: func(*Engine) Module {
		log = append(log, "new")
		return loggingModule{&log}
	}}
	equal(t, "load", r.engine.LoadModule(spec, Field{"span", Number(5)}), nil)
	equal(t, "change", r.engine.LoadModule(spec, Field{"period", Number(0)}), nil)
	equal(t, "the same again", r.engine.LoadModule(spec, Field{"period", Number(0)}), nil)
	if r.engine.LoadModule(spec, Field{"period", Number(7)}, Field{"window", Number(0)}) == nil {
		t.Fatal("a window of 0 was accepted")
	}
	_ = r.engine.EditModules(func(l *Lineup) error {
		l.Unload("m")
		return nil
	})
	equal(t, "calls", strings.Join(log, ", "), "new, configure 5 24, configure 5 0, close")
}

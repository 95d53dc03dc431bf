package engine

import (
	"fmt"
	"strings"
	"testing"
	"time"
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
		{Name: "wait", Type: DurationOption, Min: 10, Max: 60000, Default: Text("2s")},
		{Name: "keep", Type: DurationOption, Unit: time.Second},
		{Name: "from", Type: SubnetsOption},
		{Name: "room", Type: SizeOption, Min: 1024},
		{Name: "probe", Type: TableOption, Fields: Options{
			{Name: "path", Type: TextOption, Default: Text("/")},
			{Name: "interval", Type: DurationOption, Default: Text("5s")},
		}},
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
		{"wait", Text("300ms"), "300"},
		{"wait", Text("250"), "250"},
		{"wait", Text("1.1 S"), "1100"},
		{"keep", Text("7d"), "604800"},
		{"keep", Text("1h 30min"), "5400"},
		{"keep", Text("300ms"), "0.3"},
		{"room", Text("1.5 GiB"), "1610612736"},
		{"room", Text("100m"), "104857600"},
		{"probe", Record(Field{"interval", Text("1m")}), "{ interval = 60000 }"},
		{"probe", Record(Field{"pth", Text("/up")}), "probe is not valid: unknown option 'pth'; did you mean 'path'?"},
		{"wait", Text("2m"), "wait must be a duration from '10ms' to '1m' (a bare number is milliseconds), not '2m'"},
		{"keep", Text("1h30"), "keep must be a duration such as '30s' or '5m' (a bare number is seconds), not '1h30'"},
		{"keep", Text("-5s"), "keep must be a duration such as '30s' or '5m' (a bare number is seconds), not '-5s'"},
		{"room", Number(100), "room must be a size of at least '1 kB' (a bare number is bytes), not 100"},
		{"from", Texts("10.1.2.3/8", " ::ffff:192.0.2.1"), "{ '10.0.0.0/8', '192.0.2.1/32' }"},
		{"from", Texts("::1", "lan"), "from is not valid: 'lan' is not a subnet such as '192.0.2.0/24'"},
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
		got := fmt.Sprint(err)
		if err == nil {
			got = settings.Value(c.name).String()
		}
		equal(t, c.name+" = "+c.given.String(), got, c.want)
	}
}

func TestDurationsAndTablesReadBackWithTheirDefaults(t *testing.T) {
	s, err := sampleOptions().Apply(Settings{}, []Field{{"keep", Number(90)}, {"probe", Record(Field{"path", Text("/up")})}})
	equal(t, "error", err, nil)
	equal(t, "wait", s.Duration("wait"), 2*time.Second)
	equal(t, "keep", s.Duration("keep"), 90*time.Second)
	equal(t, "path", s.Table("probe").Text("path"), "/up")
	equal(t, "interval", s.Table("probe").Duration("interval"), 5*time.Second)
}

func TestReadingAnUndeclaredOptionPanics(t *testing.T) {
	s := sampleOptions().Defaults()
	for _, read := range []func(string){
		func(name string) { s.Int(name) }, func(name string) { s.Given(name) },
		func(name string) { s.Texts(name) }, func(name string) { s.Duration(name) },
	} {
		func() {
			defer func() {
				equal(t, "panic", fmt.Sprint(recover()), "BUG: the program reads an unknown option 'perod'; did you mean 'period'?")
			}()
			read("perod")
		}()
	}
}

func FuzzOptionText(f *testing.F) {
	f.Add("1h 30m")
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

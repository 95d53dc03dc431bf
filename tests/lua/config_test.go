package lua_test

import (
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestConfigsAndModulesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	const config = `-- café
cache.eviction = 'LRU'
modules = { 'greeter', predict = { window = '15' }, cache_promote = { policy = 'Chance', sample = '10%' } }
print(cache.eviction, predict.window, cache_promote.policy, cache_promote.sample, greeter.word, read_lines('modules/greeter.lua')[3])
`
	const module = "-- café\nreturn { word = 'é' }\n--last\n"
	replacing := func(from, to string) func(string) string {
		return func(text string) string { return strings.ReplaceAll(text, from, to) }
	}
	for name, save := range map[string]func(string) string{
		"BOM":                 func(text string) string { return "\ufeff" + text },
		"CRLF":                replacing("\n", "\r\n"),
		"Latin-1":             replacing("é", "\xe9"),
		"shebang":             replacing("-- café", "#!/usr/bin/hearth -c"),
		"non-breaking spaces": replacing(" ", "\u00a0"),
		"UTF-16": func(text string) string {
			wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
			return wide
		},
	} {
		got := harness.Check(t, save(config), harness.File("modules/greeter.lua", save(module)))
		if got.Code != 0 || !strings.HasPrefix(got.Stdout, "lru\t15\tchance\t10\té\t--last\n") {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestConfigErrorsNameFileLineAndCause(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{
		"modules = { ‘predict’ }":          "config.lua:2: curly quote",
		"modules = { 'predcit' }":          "did you mean 'predict'?",
		"predict.config({ window = 5 })":   "config.lua:2: attempt to index global 'predict' (a nil value); load the module first",
		"nett.listen('127.0.0.1', 5300)":   "config.lua:2: attempt to index global 'nett' (a nil value); did you mean 'net'?",
		"net.lisen('127.0.0.1', 5300)":     "did you mean 'listen'?",
		"cache.sise = 1 * GB":              "config.lua:2: cache has no setting 'sise'; did you mean 'size'?",
		"cache.size = 100 * mb":            "config.lua:2: attempt to perform arithmetic on global 'mb' (a nil value); did you mean 'MB'?",
		"modules = { broken = { n = 1 } }": "broken.lua:2: n is wrong",
		"os.exit(0)":                       "config.lua:2: os.exit is not available",
	} {
		got := harness.Check(t, "\n"+config, harness.File("modules/broken.lua", "return {\nconfig = function() error('n is wrong') end }"))
		if got.Code != 1 || !strings.Contains(got.Stderr, want) {
			t.Errorf("%s gives %+v, want %s", config, got, want)
		}
	}
}

func TestAssigningATableConfiguresABuiltInModule(t *testing.T) {
	t.Parallel()
	s := &site{t: t, Hearth: harness.Start(t, idle(t)+`
		modules = { 'predict', 'serve_stale', 'http' }
		predict = { window = 5 }
		http = require('hearth.http')`)}
	s.expect("the option and the rest", s.Eval("predict.window .. type(predict.config) .. type(http.get)"), "'5functionfunction'")
	s.expectIn(s.Eval("select(2, pcall(function() predict = { windw = 1 } end))"), "predict: unknown option", "did you mean")
	if strings.Contains(s.Log(), "only sets a variable") {
		t.Error(s.Log())
	}
}

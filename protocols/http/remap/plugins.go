package remap

import (
	"path"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

const pristineHostVariable = "proxy.config.url_remap.pristine_host_hdr"

type plugin struct {
	name   word
	params []word
}

func (r Reader) applyPlugin(rule *Rule, p plugin, warn func(word, string)) error {
	name := path.Base(p.name.text)
	switch meaning, forRanges := rangePlugin(name); {
	case forRanges:
		explainRangePlugin(name, meaning, p, warn)
		return nil
	case name == "conf_remap.so":
		return applyOverrides(rule, p)
	case name == "balancer.so":
		return applyBalancer(rule, p, warn)
	case name != "cache_promote.so" || r.Promote == nil:
		return p.name.errorf("unknown plugin %s; %s", engine.Text(p.name.text), insteadOfPlugin(name))
	case len(rule.Modules) > 0:
		return p.name.errorf("a rule may load cache_promote.so once")
	}
	settings, err := promoteSettings(r.Promote.Options, p, warn)
	rule.Modules = map[string]engine.Settings{r.Promote.Name: settings}
	return err
}

func applyOverrides(rule *Rule, p plugin) error {
	for _, param := range p.params {
		name, value, _ := strings.Cut(param.text, "=")
		if name != pristineHostVariable || value != "0" && value != "1" {
			return param.errorf("conf_remap.so can only set %s to 0 or 1, not %s; %s", pristineHostVariable, engine.Text(param.text), insteadOfVariable(name))
		}
		rule.Options = append(rule.Options, engine.Field{Name: "pristine_host_hdr", Value: engine.Text(value)})
	}
	return nil
}

// promoteSettings reads the parameters as getopt_long does: a value follows = or is the next one.
func promoteSettings(options engine.Options, p plugin, warn func(word, string)) (engine.Settings, error) {
	settings := options.Defaults()
	for i := 0; i < len(p.params); i++ {
		param := p.params[i]
		flag, text, hasValue := strings.Cut(param.text, "=")
		option, known := findFlag(options, flag)
		switch {
		case !known:
			warn(param, "cache_promote.so has no option "+engine.Text(flag).String()+", so it is skipped")
			continue
		case option.Type == engine.BoolOption && !hasValue:
			text = "true"
		case !hasValue && i+1 < len(p.params):
			i++
			text = p.params[i].text
		}
		switch {
		case text == "" || strings.HasPrefix(text, "--"):
			return settings, param.errorf("cache_promote.so: %s needs a value", flag)
		case option.Type == engine.IntOption && strings.Trim(text, "0123456789") != "":
			return settings, param.errorf("cache_promote.so: %s must be a whole number in plain digits, not %s", flag, engine.Text(text))
		case option.Name != "policy" && !settings.Given("policy"):
			return settings, param.errorf("cache_promote.so: --policy must come before %s", flag)
		}
		var err error
		if settings, err = options.Apply(settings, []engine.Field{{Name: option.Name, Value: engine.Text(text)}}); err != nil {
			return settings, param.errorf("cache_promote.so: %w", err)
		}
	}
	if !settings.Given("policy") {
		return settings, p.name.errorf("cache_promote.so needs @pparam=--policy=lru or @pparam=--policy=chance")
	}
	return settings, nil
}

// findFlag accepts any abbreviation that fits one option only.
func findFlag(options engine.Options, flag string) (found engine.Option, known bool) {
	name, isFlag := strings.CutPrefix(flag, "--")
	if !isFlag {
		return found, false
	}
	matches := 0
	for _, option := range options {
		if strings.HasPrefix(option.Name, strings.ReplaceAll(name, "-", "_")) {
			found = option
			matches++
		}
	}
	return found, matches == 1
}

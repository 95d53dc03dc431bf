package remap

import (
	"slices"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// applyBalancer makes the targets of balancer.so the rule's origins. They keep TO's scheme
// and path, and its port unless they have their own.
func applyBalancer(rule *Rule, p plugin, warn func(word, string)) error {
	if !rule.Forwards() {
		return p.name.errorf("balancer.so belongs on a map rule")
	}
	to, balance := rule.To[0], "round_robin"
	rule.To = nil
	for i := 0; i < len(p.params); i++ {
		param := p.params[i]
		flag, text, hasValue := strings.Cut(param.text, "=")
		switch {
		case flag == "--policy":
			if !hasValue && i+1 < len(p.params) {
				i++
				text = p.params[i].text
			}
			var err error
			if balance, err = balancePolicy(word{text, param.line}, warn); err != nil {
				return err
			}
		case strings.HasPrefix(flag, "-") || strings.ContainsAny(flag, ",/"):
			return param.errorf("balancer.so takes --policy and origins as host or host:port, not %s; in Lua, remap.add takes a list of origins and health_check",
				engine.Text(param.text))
		default:
			authority := param.text
			if strings.LastIndexByte(authority, ':') <= strings.LastIndexByte(authority, ']') {
				authority += ":" + strconv.Itoa(to.Port)
			}
			if err := rule.addTarget(to.Scheme + "://" + authority + to.Path); err != nil {
				return param.errorf("balancer.so: the origin %s %w", engine.Text(param.text), err)
			}
		}
	}
	if len(rule.To) == 0 {
		return p.name.errorf("balancer.so needs origins, as in @pparam=one.example.com @pparam=two.example.com:8080")
	}
	rule.Options = append(rule.Options, engine.Field{Name: "balance", Value: engine.Text(balance)})
	return nil
}

// balancePolicy returns the setting "balance" for the value of --policy.
func balancePolicy(policy word, warn func(word, string)) (string, error) {
	switch name, fields, _ := strings.Cut(policy.text, ","); {
	case name == "roundrobin":
		return "round_robin", nil
	case name == "hash" && fields == "srcaddr":
		return "client", nil
	case name == "hash":
		if !slices.Contains([]string{"", "url", "key"}, fields) {
			warn(policy, "balancer.so: the hash is of the URL alone, not of "+engine.Text(fields).String())
		}
		return "hash", nil
	}
	return "", policy.errorf("balancer.so: --policy must be roundrobin or hash, not %s", engine.Text(policy.text))
}

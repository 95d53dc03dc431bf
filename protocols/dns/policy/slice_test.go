package policy

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func TestSliceKeepsARegisteredDomainTogether(t *testing.T) {
	actions := []Action{Forward(upstream.Root()), Forward(upstream.Root())}
	rule, reseeded, q := Slice(1, actions), Slice(2, actions), &Query{}
	match := func(rule Rule, text string) Action {
		name, err := wire.ParseName(text)
		if err != nil {
			t.Fatal(err)
		}
		q.SetQuestion(name, dns.TypeA, dns.ClassINET)
		return rule.Match(q)
	}
	for _, suffix := range []string{"com", "co.uk", "unlisted"} {
		first, moved := 0, 0
		for i := range 100 {
			domain := fmt.Sprintf("site%d.%s", i, suffix)
			action := match(rule, domain)
			if match(rule, "www."+domain) != action || match(rule, `a\.b.c.`+domain) != action {
				t.Errorf("%s is split", domain)
			}
			if action == actions[0] {
				first++
			}
			if match(reseeded, domain) != action {
				moved++
			}
		}
		if first < 30 || first > 70 || moved < 30 || moved > 70 {
			t.Errorf("of 100 domains under %s, the first action has %d, and another seed moves %d", suffix, first, moved)
		}
	}
	for _, text := range []string{".", "uk", "co.uk", `\..\.`, "192.0.2.1"} {
		if match(rule, text) == nil {
			t.Errorf("%s has no action", text)
		}
	}
	if !rule.Reach().ForwardsAll || Slice(1, append(actions, Failure{})).Reach().ForwardsAll {
		t.Error("a slice forwards everything only if all its actions forward")
	}
}

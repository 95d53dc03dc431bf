package promote

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/hearthcache/hearth/engine"
)

const (
	policyLRU       = "lru"
	policyChance    = "chance"
	policyFrequency = "frequency"

	guardsAll  = "all"
	guardsDisk = "disk"

	leastBuckets = 10
	mostBuckets  = 100_000_000
	longestID    = 128
)

func options() engine.Options {
	return engine.Options{
		{
			Name: "policy", Type: engine.TextOption, Choices: []string{policyLRU, policyChance, policyFrequency},
			Help: "How a miss earns its place in the cache. Without one, every miss may be stored.",
		},
		{
			Name: "sample", Type: engine.PercentOption, Max: 100, Default: engine.Number(100),
			Help: "The percentage of misses that the policy considers; the others are not stored.",
		},
		{
			Name: "hits", Type: engine.IntOption, Default: engine.Number(10),
			Help: "lru: the number of the request that is stored; 0 and 1 act as 2.",
		},
		{
			Name: "bytes", Type: engine.IntOption, Default: engine.Number(0),
			Help: "lru: also promote a key once its misses have fetched more than this many bytes; 0 is off.",
		},
		{
			Name: "buckets", Type: engine.IntOption, Max: mostBuckets, Default: engine.Number(1000),
			Help: "lru: how many keys are tracked, at least 10.",
		},
		{
			Name: "label", Type: engine.TextOption,
			Help: "lru: rules with the same label and settings share one tracker.",
		},
		{
			Name: "stats_enable_with_id", Type: engine.TextOption, Check: checkID,
			Help: "Publishes statistics as plugin.cache_promote.ID.NAME.",
		},
		{
			Name: "guards", Type: engine.TextOption, Choices: []string{guardsAll, guardsDisk}, Default: engine.Text(guardsAll),
			Help: "What a key must be promoted to enter. With 'disk', memory takes every response, and hits count toward promotion too.",
		},
		{
			Name: "internal_enabled", Type: engine.BoolOption, Default: engine.Bool(false),
			Help: "Makes prefetches earn promotion as clients' requests do; otherwise they are stored at once.",
		},
		{
			Name: "disable_on_redirect", Type: engine.BoolOption, Default: engine.Bool(false),
			Help: "Has no effect, because Hearth passes redirects on to the client instead of following them.",
		},
	}
}

func checkID(id engine.Value) error {
	if len(id.Text()) > longestID || !regexp.MustCompile(`^[^\s\pC]+$`).MatchString(id.Text()) {
		return fmt.Errorf("%s is not a word of 1 to %d bytes", id, longestID)
	}
	return nil
}

func check(settings engine.Settings) error {
	if settings.Text("policy") == policyFrequency && settings.Text("guards") == guardsDisk {
		return errors.New("policy 'frequency' weighs a response against those in memory, so it cannot guard the disk; use 'lru' or 'chance'")
	}
	if settings.Given("policy") {
		return nil
	}
	for _, option := range options() {
		if settings.Given(option.Name) {
			return errors.New(option.Name + " needs a policy, such as policy = 'lru'")
		}
	}
	return nil
}

// tuning is what rules must agree on to share a tracker. The sample is not part of it.
type tuning struct {
	policy, label, statsID string
	hits, bytes            int64
	buckets                int
	internal, diskOnly     bool
}

// interpret reads settings as Traffic Server does, and says where that is not what they seem to ask for.
func interpret(settings engine.Settings) (t tuning, sample float64, remarks []string) {
	t = tuning{policy: settings.Text("policy"), statsID: settings.Text("stats_enable_with_id"), internal: settings.Bool("internal_enabled")}
	t.diskOnly = settings.Text("guards") == guardsDisk && t.policy != policyFrequency
	if sample = settings.Float("sample") / 100; sample == 0 {
		sample, remarks = 1, append(remarks, "sample = 0 means every miss, not none")
	}
	if settings.Bool("disable_on_redirect") {
		remarks = append(remarks, "disable_on_redirect has no effect, because Hearth does not follow redirects")
	}
	if t.policy != policyLRU {
		for _, name := range []string{"hits", "bytes", "buckets", "label"} {
			if settings.Given(name) {
				remarks = append(remarks, fmt.Sprintf("%s is ignored, because it belongs to policy 'lru'", name))
			}
		}
		return t, sample, remarks
	}
	t.label, t.hits, t.bytes, t.buckets = settings.Text("label"), settings.Int("hits"), settings.Int("bytes"), int(settings.Int("buckets"))
	if t.buckets < leastBuckets {
		remarks = append(remarks, fmt.Sprintf("buckets = %d is raised to the minimum of %d", t.buckets, leastBuckets))
		t.buckets = leastBuckets
	}
	return t, sample, remarks
}

// differences names the options that keep two rules with one label apart.
func (t tuning) differences(other tuning) []string {
	var names []string
	note := func(name string, differs bool) {
		if differs {
			names = append(names, name)
		}
	}
	note("hits", t.hits != other.hits)
	note("bytes", t.bytes != other.bytes)
	note("buckets", t.buckets != other.buckets)
	note("stats_enable_with_id", t.statsID != other.statsID)
	note("guards", t.diskOnly != other.diskOnly)
	note("internal_enabled", t.internal != other.internal)
	return names
}

package core

import (
	"time"

	"github.com/hearthcache/hearth/engine"
)

// DraftField returns the fields that hooks and cache.get have in common.
func DraftField(draft *engine.Draft, name string) engine.Value {
	switch name {
	case "ttl":
		return Seconds(draft.Lifetime)
	case "remaining":
		return Seconds(max(draft.Lifetime-draft.Age, 0))
	case "keep_stale":
		return Seconds(draft.Stale)
	case "size":
		return engine.Number(draft.Size())
	case "tags":
		return engine.Texts(draft.Tags...)
	}
	return engine.Value{}
}

// Seconds rounds to the millisecond.
func Seconds(d time.Duration) engine.Value {
	return engine.Number(float64(d.Round(time.Millisecond).Milliseconds()) / 1000)
}

// Describe returns what users call a recipe, and its kind.
func Describe(c *engine.Cache, recipe engine.Recipe) (name, kind string) {
	if origin := c.Origin(); origin != nil {
		return origin.Describe(recipe)
	}
	return recipe.Key, ""
}

// ProtocolOption declares the choice of a protocol.
func (rt *Runtime) ProtocolOption() engine.Option {
	option := engine.Option{Name: "protocol", Type: engine.TextOption}
	for _, c := range rt.Engine.Caches() {
		option.Choices = append(option.Choices, c.Name())
	}
	return option
}

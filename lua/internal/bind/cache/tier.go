package cache

import (
	"context"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// explainPlace explains what memory or the disk has for a place, and reports whether either has anything.
func (b *Binding) explainPlace(place located) (engine.Value, bool) {
	inMemory := place.longestLived()
	var onDisk *engine.Entry
	if place.cache.Tier() != nil {
		b.rt.VM.Unlocked(func() { onDisk = place.cache.PeekTier(context.Background(), place.recipe.Key) })
	}
	var where string
	entry := inMemory
	switch {
	case inMemory == nil && onDisk == nil:
		return engine.Value{}, false
	case place.cache.Tier() == nil:
		return explainEntry(place.cache, entry, b.rt.Engine.Clock().Now(), ""), true
	case inMemory == nil:
		entry, where = onDisk, "; on the disk"
	case onDisk != nil:
		where = "; in memory and on the disk"
	case inMemory.Tiered() || inMemory.Local():
		where = "; in memory"
	default:
		where = "; in memory, and not yet promoted to the disk"
	}
	return explainEntry(place.cache, entry, b.rt.Engine.Clock().Now(), where,
		core.Field("in_memory", engine.Bool(inMemory != nil)), core.Field("on_disk", engine.Bool(onDisk != nil))), true
}

package expiring

import (
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/hearthcache/hearth/engine"
)

func TestExpiredEntriesLeaveBeforeIdleOnes(t *testing.T) {
	t.Parallel()
	table := New(3, 1<<20)
	table.Set("idle", engine.Bool(true), Never, 0)
	table.Set("used", engine.Bool(true), Never, 0)
	table.Set("brief", engine.Bool(true), 5, 0)
	table.Set("fourth", engine.Bool(true), Never, 5)
	if table.entries["idle"] == nil || table.entries["brief"] != nil {
		t.Fatal("a live entry left while an expired one was there")
	}
	table.Get("idle", 5)
	table.Set("fifth", engine.Bool(true), Never, 5)
	if table.entries["idle"] == nil || table.entries["used"] != nil {
		t.Fatal("the entry used longest ago did not leave first")
	}
}

func TestStaysBoundedAndNeverReturnsAnOldValue(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		const maxEntries, maxBytes = 5, 2000
		table, latest := New(maxEntries, maxBytes), map[string]entry{}
		for now := range engine.Instant(100) {
			key := strconv.Itoa(rapid.IntRange(0, 9).Draw(t, "key"))
			value, _, found := table.Get(key, now)
			if want := latest[key]; found && (!value.Equal(want.value) || want.expires <= now) {
				t.Fatalf("%s is %v at %d, want %v", key, value, now, want)
			}
			value = engine.Text(strings.Repeat("x", rapid.IntRange(0, maxBytes).Draw(t, "size")))
			expires := now + engine.Instant(rapid.IntRange(1, 20).Draw(t, "ttl"))
			if table.Set(key, value, expires, now) {
				latest[key] = entry{value: value, expires: expires}
				if _, _, found := table.Get(key, now); !found {
					t.Fatal("what was just set is gone")
				}
			}
			total := 0
			for _, e := range table.entries {
				total += e.cost()
			}
			if total != table.bytes || total > maxBytes || len(table.entries) > maxEntries || len(table.expiry) != table.recency.Len() {
				t.Fatalf("%d entries of %d bytes, counted as %d", len(table.entries), total, table.bytes)
			}
		}
	})
}

package rediscluster_test

import (
	"testing"

	"github.com/hearthcache/hearth/tests/internal/rediscluster"
)

func TestAKeyFollowsItsSlotThroughAMoveAndAFailover(t *testing.T) {
	c := rediscluster.Start(t, rediscluster.Options{Replicas: true, Password: "pw"})
	for i, key := range []string{"b", "c", "a"} {
		c.Do(c.Primaries[i], "set", key, key)
	}
	c.MoveSlot(c.Slot("a"), c.Primaries[0])
	heir := c.Replicas[0]
	c.Failover(0)
	if got := c.Do(heir, "get", "a").Val(); got != "a" || c.Owner(c.Slot("a")) != heir {
		t.Errorf("got %v", got)
	}
}

package resp_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestRedisCLI(t *testing.T) {
	t.Parallel()
	p := start(t, withProxy)
	pipe := harness.Need(t, "redis-cli") + " -p " + strconv.Itoa(p.port) + " --pipe"
	if out := harness.Tool(t, "sh", "-c", `printf 'HSET h f v\r\nINCR n\r\n' | `+pipe); !strings.Contains(out.Stdout, "errors: 0, replies: 2") {
		t.Fatal(out.Output())
	}
	for range 2 {
		if got := harness.RedisCLI(t, p.port, "-3", "--no-raw", "hgetall", "h"); got != `1# "f" => "v"` {
			t.Fatalf("got %q", got)
		}
	}
	p.wantCalls("hgetall", 1)
}

func TestGoRedis(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, withProxy), t.Context()
	c := goredis.NewClient(&goredis.Options{Addr: harness.Addr(p.port), DB: 1})
	defer c.Close()
	err := c.Watch(ctx, func(tx *goredis.Tx) error {
		_, err := tx.TxPipelined(ctx, func(pipe goredis.Pipeliner) error { return pipe.Set(ctx, "k", "v", 0).Err() })
		return err
	}, "k")
	if err != nil {
		t.Fatal(err)
	}
	for range 3 {
		if got, err := c.Get(ctx, "k").Result(); got != "v" {
			t.Fatalf("got %q, %v", got, err)
		}
	}
	p.wantCalls("get", 1)

	subscription := c.Subscribe(ctx, "news")
	defer subscription.Close()
	if _, err := subscription.Receive(ctx); err != nil {
		t.Fatal(err)
	}
	c.Publish(ctx, "news", "m")
	if message, err := subscription.ReceiveMessage(ctx); err != nil || message.Payload != "m" {
		t.Fatalf("got %v, %v", message, err)
	}
}

func TestRueidisKeepsItsOwnCacheRight(t *testing.T) {
	t.Parallel()
	p, ctx := start(t, cacheAll), t.Context()
	c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{harness.Addr(p.port)}})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	for _, value := range []string{"a", "b"} {
		p.redis.CLI("set", "k", value)
		harness.Eventually(t, "rueidis holds "+value, func() bool {
			reply := c.DoCache(ctx, c.B().Get().Key("k").Cache(), time.Hour)
			got, _ := reply.ToString()
			return got == value && reply.IsCacheHit()
		})
	}
}

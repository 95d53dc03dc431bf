//go:build linux

package soak_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

// counter returns a check that a write is seen by the next read, and is never carried out twice.
func counter(client *redis.Client, key string) func() error {
	var sent, acknowledged int64
	return func() error {
		ctx := context.Background()
		sent++
		written, err := client.Incr(ctx, key).Result()
		if err != nil {
			return err
		}
		if written <= acknowledged || written > sent {
			return fmt.Errorf("%w: INCR number %d of %s gave %d after %d", site.ErrWrong, sent, key, written, acknowledged)
		}
		acknowledged = written
		for range 2 {
			if read, err := client.Get(ctx, key).Int64(); err != nil && !errors.Is(err, redis.Nil) {
				return err
			} else if read < acknowledged || read > sent {
				return fmt.Errorf("%w: GET %s gave %d after INCR gave %d", site.ErrWrong, key, read, acknowledged)
			}
		}
		return nil
	}
}

// misbehave is a client that sends part or all of its requests, reads nothing and vanishes.
func misbehave(random *rand.Rand, ports site.Ports) {
	targets := []struct {
		port    int
		request string
	}{
		{ports.DNS, "\x00\x19\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x02h1\x04test\x00\x00\x01\x00\x01"},
		{ports.RESP, "*2\r\n$3\r\nGET\r\n$5\r\nkey:1\r\n"},
		{ports.RESP, "BLPOP nothing 0\r\n"},
		{ports.RESP, "SUBSCRIBE news\r\n"},
		{ports.HTTP, fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", site.Path(10*random.IntN(site.Keys/10)), site.Host)},
		{ports.RESP, "GET alias:1\r\n"},
		{ports.HTTP, fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\nX-Token: 1\r\n\r\n", site.Path(1), site.Host)},
		{ports.HTTP, fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\nRange: bytes=1000-\r\n\r\n", filePath(random.IntN(fileCount)), site.Host)},
	}
	target := targets[random.IntN(len(targets))]
	conn, err := net.DialTimeout("tcp", harness.Addr(target.port), clientTimeout)
	if err != nil {
		return
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(clientTimeout))
	for range random.IntN(50) {
		_, _ = conn.Write([]byte(target.request))
	}
	_, _ = conn.Write([]byte(target.request[:random.IntN(len(target.request))]))
	time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
	_ = conn.(*net.TCPConn).SetLinger(random.IntN(2) - 1) // a reset or a plain close
}

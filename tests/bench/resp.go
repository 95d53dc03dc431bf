//go:build linux

package main

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

const (
	redisKeys  = 100_000
	cachedKeys = 10_000
	valueBytes = 100
	// firstRate is a guess, in requests a second, for sizing a server's first turn.
	firstRate = 30_000
)

const (
	// everyKey caches as an operator would who wants no stale reads. The hook runs only on
	// a miss, and keeps entries for longer than expire can, so that none lapses within a turn.
	everyKey = `
query_cache.config{ mode = 1, invalidate = 'tracking' }
package.preload.lasting = function() return { hooks = { store = function(req, entry) entry.ttl = 3600 end } } end
modules.load('lasting')
`
	sharing = "resp.upstream{ resp.upstream().address, share = true }"
)

func respProtocol() protocol {
	return protocol{
		origin: redis(), generator: "redis-benchmark redis-tools", ask: askRedis, stock: fillKeys,
		warm: func(_ *lab, s *server) error {
			if s.name != "redis" {
				return nil
			}
			return fillKeys(s) // as a contender it has no origin
		},
		originRequests: func(origin *server) (float64, error) {
			return count(exec.Command("redis-cli", "-p", strconv.Itoa(origin.port), "info", "stats"), `keyspace_hits:(\d+)`)
		},
	}
}

// askRedis writes as well, so that the key that redis-benchmark asks for exists behind every server.
func askRedis(port int) error {
	value := strings.Repeat("v", valueBytes)
	for _, exchange := range [][]string{{"OK", "SET", "key:__rand_int__", value}, {value, "GET", "key:__rand_int__"}} {
		reply, err := output(exec.Command("redis-cli", append([]string{"-p", strconv.Itoa(port)}, exchange[1:]...)...))
		if err != nil {
			return err
		}
		if strings.TrimSpace(reply) != exchange[0] {
			return fmt.Errorf("%s gives %q", exchange[1], reply)
		}
	}
	return nil
}

// fillKeys makes the keys that redis-benchmark draws from.
func fillKeys(origin *server) error {
	script := fmt.Sprintf("for i = 0, %d do redis.call('SET', string.format('key:%%012d', i), string.rep('v', %d)) end", redisKeys, valueBytes)
	_, err := output(exec.Command("redis-cli", "-e", "-p", strconv.Itoa(origin.port), "EVAL", script, "0"))
	return err
}

func getKeys(keys, pipeline int) func(*lab, *server, time.Duration) (traffic, error) {
	return func(l *lab, s *server, d time.Duration) (traffic, error) {
		// A whole number of pipelines for each client, since redis-benchmark sends no partial one.
		unit := clients * pipeline
		requests := (int(max(s.lastRate, firstRate)*d.Seconds())/unit + 1) * unit
		command := []string{
			"redis-benchmark", "-p", strconv.Itoa(s.port), "-t", "get", "--csv",
			"-c", strconv.Itoa(clients), "-P", strconv.Itoa(pipeline), "-n", strconv.Itoa(requests),
		}
		if keys > 1 {
			command = append(command, "-r", strconv.Itoa(keys))
		}
		// It exits with an error at the first error reply.
		text, err := l.generate(s, command)
		if err != nil {
			return traffic{}, err
		}
		n, err := numbers(text, `"GET","([\d.]+)","[\d.]+","[\d.]+","([\d.]+)","[\d.]+","([\d.]+)"`)
		if err != nil {
			return traffic{}, err
		}
		s.lastRate = n[0]
		return traffic{requests: float64(requests), seconds: float64(requests) / n[0], latency: known(n[1], n[2], time.Millisecond)}, nil
	}
}

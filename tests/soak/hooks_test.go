//go:build linux

package soak_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/miekg/dns"
	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/site"
)

const (
	// keptForHooks is the size of the module's pool of connections to Redis.
	keptForHooks = 4

	counterModule = `
		local M = { hooks = {}, seen = 0 }
		function M.init() event.recurrent(100, function() M.seen = 0 end) end
		function M.hooks.request(req) M.seen = M.seen + #req.name end
		function M.hooks.evict(entry) M.seen = M.seen + entry.size end
		return M`

	// lookupModule sends a number to an origin and reads it back from the reply, so a reply
	// that reaches the wrong request shows. Its deadline is for loaded machines.
	lookupModule = `
		local http, dns = require('hearth.http'), require('hearth.dns')
		local M = { hooks = {}, fail = 'closed', deadline = '10s' }
		M.options = { redis = { help = 'Its address.' }, web = { help = 'Its URL.' } }
		local redis
		function M.init() redis = require('hearth.redis').connect{ address = M.redis, pool = 4 } end

		local sources = {
		  function(n) return assert(redis:call('GET', 'key:' .. n)) end,
		  function(n) return assert(http.get(M.web .. '/long/' .. n)).body end,
		  function(n) return assert(dns.query('h' .. n .. '.test')).records[1].data end,
		}
		local function lookup(req, n, use)
		  req:wait(function()
		    if n == 'slow' then worker.sleep(60) end
		    use(sources[n % 3 + 1](n):match('%d+$'))
		  end, n == 'slow' and '20ms' or '400ms')
		end

		function M.hooks.request(req)
		  local n = req.protocol == 'http' and req:header('X-Token') or req.name:match('^alias[:-](%w+)')
		  if not n then return end
		  lookup(req, n, function(found)
		    if req.protocol == 'dns' then req:answer('127.9.0.' .. found)
		    elseif req.protocol == 'resp' then req.args[1] = 'key:' .. found
		    else req.ctx.found = found end
		  end)
		end
		function M.hooks.miss(req)
		  if not req.internal and req.name:find('7') then req:wait(function() worker.sleep('2ms') end, '1m') end
		end
		function M.hooks.response(req, res)
		  if req.ctx.found then res:set_header('X-Found', req.ctx.found) end
		end
		return M`
)

var errDenied = errors.New("denied, because a wait failed")

// token is what the module is to look up. For every tenth key, it outlasts its timeout and must be denied.
func token(n int) (text string, slow bool) {
	if n%10 == 9 {
		return "slow", true
	}
	return strconv.Itoa(n), false
}

func judgeWait(slow, denied, right bool, answer string) error {
	switch {
	case slow && denied, !slow && right:
		return nil
	case denied:
		return errDenied
	}
	return fmt.Errorf("%w after a wait: %s", site.ErrWrong, answer)
}

func waitingDNS(client *site.Client, n int) error {
	text, slow := token(n)
	reply, err := client.Exchange([]string{"udp", "tcp"}[n%2], "alias-"+text+".test.", dns.TypeA)
	if err != nil {
		return err
	}
	return judgeWait(slow, reply.Rcode == dns.RcodeRefused, lastAddress(reply) == site.Address(n), reply.String())
}

// waitingRESP puts the command between two that do not wait, whose replies must keep their places.
func waitingRESP(client *site.Client, n int) error {
	text, slow := token(n)
	ctx, pipe := context.Background(), client.Redis.Pipeline()
	replies := []*redis.StringCmd{pipe.Get(ctx, site.Key(100)), pipe.Get(ctx, "alias:"+text), pipe.Get(ctx, site.Key(101))}
	_, _ = pipe.Exec(ctx) // each reply has its error
	for i, number := range []int{100, n, 101} {
		value, err := replies[i].Result()
		denied := redis.HasErrorPrefix(err, "denied")
		if err != nil && !denied && !errors.Is(err, redis.Nil) {
			return err
		}
		if err := judgeWait(slow && i == 1, denied && i == 1, value == fmt.Sprint("value:", number), fmt.Sprint(replies)); err != nil {
			return err
		}
	}
	return nil
}

func waitingHTTP(client *site.Client, n int) error {
	text, slow := token(n)
	path := fmt.Sprint("/short/", n%4) // few, so that clients with different tokens share entries and fetches
	response, body, err := client.Fetch(http.MethodGet, path, "X-Token: "+text)
	if err != nil {
		return err
	}
	right := body == "object "+path && response.Header.Get("X-Found") == text
	return judgeWait(slow, response.StatusCode == http.StatusForbidden, right, fmt.Sprintf("token %s got %s %v %q", text, response.Status, response.Header, body))
}

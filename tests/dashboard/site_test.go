package dashboard

import (
	"fmt"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// markupKey is a Redis key, and so a client's text.
const markupKey = `<script>document.title="ran"</script><img src=x>`

// site is Hearth with all three protocols and their modules.
type site struct {
	*harness.Hearth
	t                     *testing.T
	redis                 *harness.Redis
	dns, resp, http, port int
	url                   string
}

func start(t *testing.T, more string) *site {
	t.Helper()
	nsd := harness.StartNSD(t, map[string]string{"example.test": "www A 192.0.2.1"})
	nginx := harness.StartNginx(t, `add_header Cache-Control max-age=600; return 200 "page";`)
	s := &site{t: t, redis: harness.StartRedis(t), dns: harness.Port(t), resp: harness.Port(t), http: harness.Port(t), port: harness.Port(t)}
	s.url = "http://" + harness.Addr(s.port)
	s.redis.CLI("set", markupKey, "value")
	s.Hearth = harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d)
		net.listen('127.0.0.1', %d, { kind = 'resp' })
		net.listen('127.0.0.1', %d, { kind = 'http' })
		net.listen('127.0.0.1', %d, { kind = 'webmgmt' })
		policy.add(policy.all(policy.FORWARD('%s')))
		resp.upstream('%s')
		remap.add('/', '%s/')
		modules = {
			predict = { window = 5 },
			query_cache = { enabled = 1, hot_qps = 5 },
			cache_promote = { policy = 'lru', hits = 2, stats_enable_with_id = 'a"b' },
		}
		%s`, s.dns, s.resp, s.http, s.port, nsd.Target, s.redis.Addr, nginx.URL, more))
	return s
}

// traffic makes three DNS and HTTP requests, and enough GETs for the key to turn hot.
func (s *site) traffic() {
	s.t.Helper()
	for range 3 {
		harness.Kdig(s.t, s.dns, "www.example.test")
		harness.Curl(s.t, "http://"+harness.Addr(s.http)+"/page")
	}
	harness.RedisCLI(s.t, s.resp, "-r", "200", "get", markupKey)
}

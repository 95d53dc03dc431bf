-- A DNS cache for a small network.
--   hearth -c examples/dns.lua
--   dig @127.0.0.1 -p 5300 example.com
net.listen('127.0.0.1', 5300)
net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })

cache.size = 100 * MB

modules = {
  'hints',
  'serve_stale',                          -- answer from expired records while the upstreams are down
  predict = { window = 15, period = 96 }, -- 96 windows of 15 minutes: learn daily habits
}

hints['printer.home.arpa'] = '192.168.1.20'

-- The first rule that matches decides.
policy.add(policy.suffix(policy.DENY, { todname('ads.example.com') }))
policy.add(policy.all(policy.FORWARD({ '9.9.9.9', '149.112.112.112' })))

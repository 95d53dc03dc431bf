-- Takes the load of hot keys off the Redis on port 6379. Clients connect to port 6380 instead.
--   hearth -c examples/redis.lua
--   redis-benchmark -p 6380 -t get
--   redis-cli -p 6380 QUERYCACHE KEYS
net.listen('127.0.0.1', 6380, { kind = 'resp' })
net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })

resp.upstream('127.0.0.1:6379')

modules = {
  query_cache = {
    enabled = 1,
    hot_qps = 1000,          -- reads a second that make a key hot
    expire = 5000,           -- milliseconds
    invalidate = 'tracking', -- a write drops the cached reply, even if it goes straight to Redis
    exclude = { 'lock:' },
  },
}

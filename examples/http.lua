-- A cache in front of the web server on port 8000.
--   hearth -c examples/http.lua
--   curl -i http://127.0.0.1:8080/
net.listen('127.0.0.1', 8080, { kind = 'http' })
net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })

cache.size = 1 * GB

-- Rules that name a host come before those that do not.
remap.load('remap.config')
remap.add('/', 'http://127.0.0.1:8000/')

modules = {
  predict = { protocols = { 'http' } }, -- renew popular pages before they expire
}

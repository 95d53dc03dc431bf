net.listen('127.0.0.1', @PORT@, { kind = 'resp' })
resp.upstream('127.0.0.1:@ORIGIN@')
modules = { query_cache = { enabled = 1 } }

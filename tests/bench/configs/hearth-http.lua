net.listen('127.0.0.1', @PORT@, { kind = 'http' })
remap.add('/', 'http://127.0.0.1:@ORIGIN@/')
modules = { cache_promote = { policy = 'lru', hits = 2 } }

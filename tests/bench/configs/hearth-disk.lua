net.listen('127.0.0.1', @PORT@, { kind = 'http' })
remap.add('/', 'http://127.0.0.1:@ORIGIN@/')
cache.size = 32 * MB
modules = { disk_cache = { path = '../data/hearth', size = 8 * GB } }

net.listen('127.0.0.1', @PORT@)
resolver.config{ recurse = true, validate = true }
modules = { 'hints' }
hints.root_file('/dev/shm/hierarchy/root.hints')
trust_anchors.add_file('/dev/shm/hierarchy/root.ds', true)
cache.min_ttl(1)

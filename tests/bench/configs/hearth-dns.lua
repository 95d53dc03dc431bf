net.listen('127.0.0.1', @PORT@)
policy.add(policy.all(policy.FORWARD('127.0.0.1@@ORIGIN@')))
modules = { 'predict' }

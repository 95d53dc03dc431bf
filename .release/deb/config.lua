-- Hearth's configuration. The manual and more examples are in /usr/share/doc/hearth.
-- Apply a change with: systemctl reload hearth

-- Without a forwarding rule, Hearth asks the system's resolvers. Port 53 works too.
net.listen('127.0.0.1', 5300)
net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })

cache.size = 100 * MB

modules = {
  predict = { window = 15, period = 96 }, -- learn daily habits
}

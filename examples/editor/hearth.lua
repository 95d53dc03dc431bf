---@meta
-- Written by: hearth ctl 'annotations()'

---1024 MB.
---@type number
GB = nil

---1024 kB.
---@type number
MB = nil

---Describes the API for the Lua language server, as the text of a definition file.
---@return any ...
function annotations(...) end

---A day, in milliseconds.
---@type number
day = nil

---Returns the value of a JSON text, with null as nil.
---@param text? any
---@return any ...
function fromjson(text) end

---Describes the API, or one part: help(cache), help(cache.clear), help('predict').
---@param topic? any
---@return any ...
function help(topic) end

---Returns the machine's name.
---@return any ...
function hostname(...) end

---An hour, in milliseconds.
---@type number
hour = nil

---1024 bytes.
---@type number
kB = nil

---Writes a line to the log, formatted as by string.format.
---@param format? any
---@return any ...
function log(format, ...) end

---Returns an empty list: the log has no groups.
---@param groups? any
---@return any ...
function log_groups(groups) end

---Sets or returns the level: 'crit', 'err', 'warning', 'notice', 'info' or 'debug'.
---@param level? any
---@return any ...
function log_level(level) end

---Returns 'stderr', where the log always goes.
---@param target? any
---@return any ...
function log_target(target) end

---Evaluates a string on every process, which is this one. Returns { result, n = 1 }.
---@param expression? any
---@return any ...
function map(expression) end

---A minute, in milliseconds.
---@type number
minute = nil

---Sets or returns which glue is believed: 'strict', 'normal' or 'permissive'.
---@param name? any
---@return any ...
function mode(name) end

---Returns seconds, with fractions, on a clock that never runs backwards.
---@return any ...
function now(...) end

---Sets or returns a flag of policy.FLAGS for every query.
---@param flag? any
---@param on? any
---@return any ...
function option(flag, on) end

---Returns Hearth's version.
---@return any ...
function package_version(...) end

---Raises an error; in a config, that keeps it from loading.
---@param format? any
---@return any ...
function panic(format, ...) end

---Lets requests under way end, saves the cache and exits with 0.
---@return any ...
function quit(...) end

---Returns the lines of a text file as a list, however its editor encoded it.
---@param path? any
---@return any ...
function read_lines(path) end

---Loads the config again. If that fails, it raises and nothing changes.
---@return any ...
function reload(...) end

---Sets or returns whether a name's addresses come in varying order (true).
---@param on? any
---@return any ...
function reorder_RR(on) end

---Starts a DNS query of the server's own, and calls finish(pkt, req) with its answer. Also takes one table of named arguments.
---@param name? any
---@param type? any
---@param class? any
---@param flags? any
---@param finish? any
---@return any ...
function resolve(name, type, class, flags, finish) end

---A second, in milliseconds.
---@type number
sec = nil

---Returns values as the console shows them.
---@return any ...
function table_print(...) end

---Returns a domain name in wire format and lower case.
---@param name? any
---@return any ...
function todname(name) end

---Returns a value as JSON. A table with the keys 1 to n is an array, any other an object.
---@param value? any
---@return any ...
function tojson(value) end

---Returns a bounded table whose entries expire, with the methods get, set, add, count and clear. Options: size, bytes, ttl (such as '5m', or seconds).
---@param options? any
---@return hearth.TTLTable
function ttl_table(options) end

---Drops privileges for good, once the config's sockets are bound.
---@param name? any
---@param group? any
---@return any ...
function user(name, group) end

---Switches between the levels 'debug' and 'notice', and returns whether it is 'debug'.
---@param on? any
---@return any ...
function verbose(on) end

---Writes a warning to the log.
---@param format? any
---@return any ...
function warn(format, ...) end

---Logs each answer that fails validation.
---@class hearth.bogus_log
---@field [string] any
bogus_log = {}

---Takes no options.
---@return any ...
function bogus_log.config(...) end

---Lists the names that have failed, each with type and count, the most frequent first.
---@return any ...
function bogus_log.frequent(...) end

---@class hearth.cache.options
---@field eviction? "s3fifo"|"lru" What leaves a full cache. A table sets it by protocol. Takes one of 's3fifo', 'lru'; the default is 's3fifo'.
---@field persist? boolean|0|1 Whether entries are saved in RUNDIR and survive a restart. Takes true or false; the default is true.
---@field save_interval? number|string The time between snapshots. Takes a duration from '10ms' to '1d' (a bare number is seconds); the default is '5m'.
---@field size? number|string Memory for entries on all protocols together. Takes a size of at least '64 kB' (a bare number is bytes); the default is '100 MB'.

---The cache's size, contents and snapshot.
---@class hearth.cache: hearth.cache.options
cache = {}

---Purges everything, a DNS subtree or a URL; or as a table says: protocol, name, exact, prefix, type, tag, soft. Returns { count = n }.
---@param name? any
---@param exact? any
---@param type? any
---@return any ...
function cache.clear(name, exact, type) end

---Returns the number of entries, on one protocol or on all.
---@param protocol? any
---@return any ...
function cache.count(protocol) end

---The same as cache.size.
---@type any
cache.current_size = nil

---The same as cache.storage.
---@type any
cache.current_storage = nil

---Says whether a domain, key or URL is cached, for how long, and if not, why, or which rule blocks it. Options: protocol, type, client.
---@param name? any
---@param options? any
---@return any ...
function cache.explain(name, options) end

---Returns the size of the storage's file system, but at most half the machine's memory.
---@return any ...
function cache.fssize(...) end

---Returns what is cached for a domain, key or URL as { name, type, protocol, ttl, remaining, fresh, size, tags }, or nil. Options: protocol, type.
---@param name? any
---@param options? any
---@return any ...
function cache.get(name, options) end

---The longest that a DNS name or type is remembered not to exist. Takes a duration from 0 to '18250d' (a bare number is seconds); the default is '1h'.
---@param value? number|string
---@return any ...
function cache.max_negative_ttl(value) end

---The greatest TTL of DNS records. Takes a duration from 0 to '18250d' (a bare number is seconds); the default is '1d'.
---@param value? number|string
---@return any ...
function cache.max_ttl(value) end

---The least TTL of DNS records. A TTL of 0 is raised only once this has been set. Takes a duration from 0 to '18250d' (a bare number is seconds); the default is '5s'.
---@param value? number|string
---@return any ...
function cache.min_ttl(value) end

---Only warns: cache.ns_tout has no effect: upstreams that are down are tried every few seconds.
---@return any ...
function cache.ns_tout(...) end

---Sets cache.size and cache.storage.
---@param size? any
---@param storage? any
---@return any ...
function cache.open(size, storage) end

---Fetches a domain, key or URL in the background, unless it is cached. Options: protocol, type, refresh. Returns true, or false and why.
---@param name? any
---@param options? any
---@return any ...
function cache.prefetch(name, options) end

---Writes a snapshot now. Returns { count = n }.
---@return any ...
function cache.save(...) end

---@class hearth.cache.share.options
---@field dns? number The protocol's weight. Takes a number from 0 to 1000000000; the default is 1.
---@field resp? number The protocol's weight. Takes a number from 0 to 1000000000; the default is 1.
---@field http? number The protocol's weight. Takes a number from 0 to 1000000000; the default is 1.

---Sets or returns the weights by which the protocols in use divide cache.size (1 each).
---@param weights? hearth.cache.share.options
---@return any ...
function cache.share(weights) end

---Returns the store's counters, for one protocol or for all.
---@param protocol? any
---@return any ...
function cache.stats(protocol) end

---Knot's cache folder. Only cache.fssize() looks at it.
---@type any
cache.storage = nil

---@class hearth.cache_promote.options
---@field buckets? integer lru: how many keys are tracked, at least 10. Takes a whole number from 0 to 100000000; the default is 1000.
---@field bytes? integer lru: also promote a key once its misses have fetched more than this many bytes; 0 is off. Takes a whole number of at least 0; the default is 0.
---@field disable_on_redirect? boolean|0|1 Has no effect, because Hearth passes redirects on to the client instead of following them. Takes true or false; the default is false.
---@field guards? "all"|"disk" What a key must be promoted to enter. With 'disk', memory takes every response, and hits count toward promotion too. Takes one of 'all', 'disk'; the default is 'all'.
---@field hits? integer lru: the number of the request that is stored; 0 and 1 act as 2. Takes a whole number of at least 0; the default is 10.
---@field internal_enabled? boolean|0|1 Makes prefetches earn promotion as clients' requests do; otherwise they are stored at once. Takes true or false; the default is false.
---@field label? string lru: rules with the same label and settings share one tracker. Takes a string.
---@field policy? "lru"|"chance"|"frequency" How a miss earns its place in the cache. Without one, every miss may be stored. Takes one of 'lru', 'chance', 'frequency'.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'http' }.
---@field sample? number|string The percentage of misses that the policy considers; the others are not stored. Takes a percentage from 0 to 100; the default is 100.
---@field stats_enable_with_id? string Publishes statistics as plugin.cache_promote.ID.NAME. Takes a string.

---Stores a response only once its key has earned a place in the cache.
---@class hearth.cache_promote: hearth.cache_promote.options
cache_promote = {}

---Changes the given options and keeps the others.
---@param options? hearth.cache_promote.options
---@return any ...
function cache_promote.config(options) end

---Lists the rules in force, with the misses that each has promoted and refused.
---@return any ...
function cache_promote.rules(...) end

---Not supported: write its rules with policy and view.
---@class hearth.daf
daf = {}

---Not supported: write its rules with policy and view.
---@return any ...
function daf.add(...) end

---Not supported: write its rules with policy and view.
---@return any ...
function daf.clear(...) end

---Does nothing.
---@return any ...
function daf.config(...) end

---Not supported: write its rules with policy and view.
---@return any ...
function daf.del(...) end

---Not supported: write its rules with policy and view.
---@return any ...
function daf.disable(...) end

---Not supported: write its rules with policy and view.
---@return any ...
function daf.enable(...) end

---Not supported: write its rules with policy and view.
---@return any ...
function daf.get(...) end

---Only warns: module detect_time_jump has no effect: cache lifetimes do not follow the wall clock.
---@class hearth.detect_time_jump
---@field [string] any
detect_time_jump = {}

---Only warns: module detect_time_jump has no effect: cache lifetimes do not follow the wall clock.
---@return any ...
function detect_time_jump.config(...) end

---Warns at start-up if the root's signatures show the clock to be wrong.
---@class hearth.detect_time_skew
---@field [string] any
detect_time_skew = {}

---Takes no options.
---@return any ...
function detect_time_skew.config(...) end

---@class hearth.disk_cache.options
---@field path? string The folder, which is made if need be. Only one server can use it at a time. Takes a string.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'http' }.
---@field size? number|string The most that its files may take. Takes a size of at least '16 MB' (a bare number is bytes); the default is '1 GB'.

---Keeps HTTP responses on a disk, behind the cache in memory.
---@class hearth.disk_cache: hearth.disk_cache.options
disk_cache = {}

---Changes the given options and keeps the others.
---@param options? hearth.disk_cache.options
---@return any ...
function disk_cache.config(options) end

---Gives IPv6 addresses to names that have only IPv4 ones, for NAT64 (RFC 6147).
---@class hearth.dns64
dns64 = {}

---@class hearth.dns64.config.options
---@field prefix? string The first 96 bits of the addresses that are made. Takes a string; the default is '64:ff9b::'.
---@field rev_ttl? number|string The TTL of the CNAME that leads a reverse lookup to in-addr.arpa. Takes a duration from 0 to '18250d' (a bare number is seconds); the default is '1m'.
---@field exclude_subnets? (string)[]|string The IPv6 addresses that count as none. Takes a list of strings; the default is { '::ffff:0:0/96' }.

---Takes the prefix, or a table of options.
---@param options? hearth.dns64.config.options
---@return any ...
function dns64.config(options) end

---@class hearth.dnstap.options
---@field client? table What is sent. Takes a table with named members.
---@field identity? string What the messages call this server. Takes a string; the default is ''.
---@field socket_path? string The Unix socket that the collector listens on. Takes a string; the default is '/tmp/dnstap.sock'.
---@field version? string The version that the messages state. Takes a string; the default is ''.

---Sends clients' DNS queries and replies to a dnstap collector.
---@class hearth.dnstap: hearth.dnstap.options
dnstap = {}

---Changes the given settings and keeps the others. Returns them all.
---@param options? hearth.dnstap.options
---@return any ...
function dnstap.config(options) end

---The process's environment: env.HOME.
---@class hearth.env
---@field [string] any
env = {}

---Timers, whose callbacks may wait. They start once the config is running. A time is text such as '5m', or milliseconds.
---@class hearth.event
event = {}

---Calls callback(id) once, after delay. Returns the id.
---@param delay? any
---@param callback? any
---@return any ...
function event.after(delay, callback) end

---Ends a timer. Returns whether it existed.
---@param id? any
---@return any ...
function event.cancel(id) end

---Calls callback(id) at once and then every interval, until it raises an error. Returns the id.
---@param interval? any
---@param callback? any
---@return any ...
function event.recurrent(interval, callback) end

---Moves a timer's next call to delay from now. Returns whether the timer exists.
---@param id? any
---@param delay? any
---@return any ...
function event.reschedule(id, delay) end

---Only warns: module experimental_dot_auth has no effect: authoritative servers are not asked over TLS.
---@class hearth.experimental_dot_auth
---@field [string] any
experimental_dot_auth = {}

---Only warns: module experimental_dot_auth has no effect: authoritative servers are not asked over TLS.
---@return any ...
function experimental_dot_auth.config(...) end

---Only warns: module graphite has no effect: a webmgmt listener has /metrics.
---@class hearth.graphite
---@field [string] any
graphite = {}

---Only warns: module graphite has no effect: a webmgmt listener has /metrics.
---@return any ...
function graphite.config(...) end

---Fixed addresses for names: hints['nas.lan'] = '192.0.2.7'.
---@class hearth.hints
---@field [string] any
hints = {}

---Adds the hints of a hosts file, by default /etc/hosts.
---@param path? any
---@return any ...
function hints.add_hosts(path) end

---Removes all hints, then reads a hosts file if one is given.
---@param path? any
---@return any ...
function hints.config(path) end

---Removes the hints of 'name', or one given as 'name address'.
---@param pair? any
---@return any ...
function hints.del(pair) end

---Returns a name's addresses or, with no name, all hints.
---@param name? any
---@return any ...
function hints.get(name) end

---Sets or returns the root's servers, as { ['a.root-servers.net.'] = { '198.41.0.4' } }.
---@param servers? any
---@return any ...
function hints.root(servers) end

---Takes the root's servers from a zone file such as root.hints.
---@param path? any
---@return any ...
function hints.root_file(path) end

---Adds a hint, given as 'name address'.
---@param pair? any
---@return any ...
function hints.set(pair) end

---Sets or returns the TTL of hints (5).
---@param seconds? any
---@return any ...
function hints.ttl(seconds) end

---Says whether a hinted name has no records but its hints (true).
---@param on? any
---@return any ...
function hints.use_nodata(on) end

---@class hearth.http.options
---@field cert? string Has no effect; see tls. Takes a string.
---@field geoip? string Has no effect, because the dashboard has no map. Takes a string.
---@field hosts? (string)[]|string Names that requests may use beside addresses, localhost and the machine's own name; '*' allows any. Takes a list of strings; the default is {}.
---@field key? string Has no effect; see tls. Takes a string.
---@field knot_names? boolean|0|1 Gives the DNS counters in /metrics Knot Resolver's names, and adds its latency histogram. Takes true or false; the default is false.
---@field namespace? string The prefix of the names in /metrics. Takes a string; the default is 'hearth_'.
---@field pprof? boolean|0|1 Serves Go's profiles under /debug/pprof/, for `go tool pprof`. Takes true or false; the default is false.
---@field tls? boolean|0|1 Has no effect; for HTTPS, use net.tls(cert, key) and give the webmgmt listener tls = true. Takes true or false.
---@field token? string Required of every request but /health, as a bearer token or as the password of any user. Takes a string.

---Settings of the dashboard and metrics, which a listener of kind 'webmgmt' serves.
---@class hearth.http: hearth.http.options
http = {}

---Changes the given options and keeps the others.
---@param options? hearth.http.options
---@return any ...
function http.config(options) end

---Settings of /metrics.
---@type table
http.prometheus = nil

---Settings of /metrics.
---@class hearth.http.prometheus
http.prometheus = {}

---Not supported; what stats.set and stats.add count appears in /metrics.
---@type any
http.prometheus.finalize = nil

---Sets http.namespace and turns http.knot_names on.
---@type any
http.prometheus.namespace = nil

---Knot Resolver's constants and conversions.
---@class hearth.kres
kres = {}

---A state of an action or a layer.
---@type number
kres.CONSUME = nil

---A state of an action or a layer.
---@type number
kres.DONE = nil

---A state of an action or a layer.
---@type number
kres.FAIL = nil

---A state of an action or a layer.
---@type number
kres.PRODUCE = nil

---A state of an action or a layer.
---@type number
kres.YIELD = nil

---Classes by name.
---@type table
kres.class = nil

---Returns a name in wire format as text, with its final dot.
---@param name? any
---@return any ...
function kres.dname2str(name) end

---The same as todname.
---@param name? any
---@return any ...
function kres.dname2wire(name) end

---Extended errors by name.
---@type table
kres.extended_error = nil

---Turns a list such as { 'MX 10 mail.example.' } into data in wire format.
---@param records? any
---@return any ...
function kres.parse_rdata(records) end

---Response codes by name.
---@type table
kres.rcode = nil

---The sections of a message.
---@type table
kres.section = nil

---The same as todname.
---@param name? any
---@return any ...
function kres.str2dname(name) end

---Returns the bytes of an IP address, or nil.
---@param address? any
---@return any ...
function kres.str2ip(address) end

---The names of the numbers in kres.type, kres.class and the like.
---@type table
kres.tostring = nil

---Record types by name, such as kres.type.AAAA.
---@type table
kres.type = nil

---Loads modules: modules = { 'stats', predict = { window = 15 } }.
---@class hearth.modules
---@field [string] any
modules = {}

---Returns the names of the loaded modules, in the order they run.
---@return any ...
function modules.list(...) end

---Loads a module, last or as placed by 'a > b' (after b) or 'a < b' (before b).
---@param name? any
---@return any ...
function modules.load(name) end

---Unloads a module.
---@param name? any
---@return any ...
function modules.unload(name) end

---@class hearth.net.options
---@field dns_clients? (string)[]|string The subnets that DNS is served to without a view. Takes a list of subnets; the default is { '127.0.0.0/8', '10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', '100.64.0.0/10', '169.254.0.0/16', '::1/128', 'fc00::/7', 'fe80::/10' }.
---@field dns_cookie_secret? string 32 hex digits that servers on one address share. Otherwise each process draws its own. Takes a string.
---@field dns_cookies? boolean|0|1 Whether clients get DNS cookies, which exempt them from the rate limit. Takes true or false; the default is false.
---@field dns_log? string The file that gets a line of JSON for each DNS query, or '' for none. Takes a string; the default is ''.
---@field dns_log_size? number|string The size at which the query log is renamed to NAME.1 and begun again, or 0 for never. Takes a size such as '100 MB' (a bare number is bytes); the default is '1 GB'.
---@field dns_max_connections? integer How many TCP, TLS, HTTPS and QUIC connections DNS clients may hold. Takes a whole number from 1 to 1000000; the default is 16384.
---@field dns_max_pending? integer How many DNS queries may wait for upstreams. Takes a whole number from 1 to 1000000; the default is 4096.
---@field dns_rate_exempt? (string)[]|string The subnets that are never limited. Takes a list of subnets; the default is {}.
---@field dns_rate_limit? integer How many UDP queries a second are answered for each client subnet, or 0 for any number. Takes a whole number from 0 to 1000000; the default is 0.
---@field dns_rate_prefix_v4? integer The size in bits of the IPv4 subnets that are limited together. Takes a whole number from 1 to 32; the default is 24.
---@field dns_rate_prefix_v6? integer The same for IPv6. Takes a whole number from 1 to 128; the default is 56.
---@field dns_timeout? number|string How long DNS upstreams have to answer, retries included. Takes a duration from '10ms' to '1m' (a bare number is milliseconds); the default is '4s'.
---@field ipv4? boolean|0|1 Whether DNS upstreams are asked over IPv4. Takes true or false; the default is true.
---@field ipv6? boolean|0|1 Whether DNS upstreams are asked over IPv6. Takes true or false; the default is true.

---Listeners and certificates.
---@class hearth.net: hearth.net.options
---@field [string] any
net = {}

---Sets or returns the largest DNS datagrams (1232); one number sets both.
---@param to_clients? any
---@param from_upstreams? any
---@return any ...
function net.bufsize(to_clients, from_upstreams) end

---Stops listening on an address, and returns whether it was.
---@param address? any
---@param port? any
---@return any ...
function net.close(address, port) end

---Only warns: net.doh_headers has no effect: scripts do not see the headers of DoH requests.
---@return any ...
function net.doh_headers(...) end

---Returns the machine's interfaces, each with addr and mac.
---@return any ...
function net.interfaces(...) end

---Returns the listeners.
---@return any ...
function net.list(...) end

---@class hearth.net.listen.options
---@field kind? "dns"|"tls"|"doq"|"doh2"|"resp"|"http"|"webmgmt"|"control"|"doh"|"doh_legacy"|"xdp" What is served: DNS, unless the port is 853. Takes one of 'dns', 'tls', 'doq', 'doh2', 'resp', 'http', 'webmgmt', 'control', 'doh', 'doh_legacy', 'xdp'.
---@field tls? boolean|0|1 Whether to serve TLS, with the certificates of net.tls. Takes true or false.
---@field freebind? boolean|0|1 Binds an address that the machine does not have yet (Linux). Takes true or false; the default is false.
---@field http3? boolean|0|1 Adds HTTP/3 on the same UDP port, for kind 'http' with TLS. Takes true or false; the default is false.
---@field proxy_protocol? (string)[]|string The balancers whose connections start with a PROXY protocol header. Takes a list of subnets.

---Serves on an address, a list, an interface such as net.lo, or a socket path.
---@param address? any
---@param port? any
---@param options? hearth.net.listen.options
---@return any ...
function net.listen(address, port, options) end

---Sends the metrics to a collector, as a table says: url, interval, labels. false ends that. Returns the settings.
---@param options? any
---@return any ...
function net.metrics_push(options) end

---Sets or returns the IPv4 address that DNS upstreams are asked from.
---@param address? any
---@return any ...
function net.outgoing_v4(address) end

---Sets or returns the IPv6 address that DNS upstreams are asked from.
---@param address? any
---@return any ...
function net.outgoing_v6(address) end

---Sets or returns who may send a PROXY protocol header to DNS listeners, over UDP too.
---@param subnets? any
---@return any ...
function net.proxy_allowed(subnets) end

---How long a DNS client's connection may sit idle. Takes a duration from '10ms' to '1h' (a bare number is milliseconds); the default is '10s'.
---@param value? number|string
---@return any ...
function net.tcp_in_idle(value) end

---How many DNS queries may wait on one connection. Takes a whole number from 1 to 65535; the default is 100.
---@param value? integer
---@return any ...
function net.tcp_pipeline(value) end

---@class hearth.net.tls.options
---@field acme? table Certificates to obtain and renew automatically. Takes a table with named members.

---Sets or returns the certificates of TLS listeners. A table takes several { cert_file, key_file }, chosen by server name, and acme.
---@param cert_file? any
---@param key_file? hearth.net.tls.options
---@return any ...
function net.tls(cert_file, key_file) end

---Not supported: give the options to policy.TLS_FORWARD.
---@return any ...
function net.tls_client(...) end

---Sets or returns the block size that encrypted DNS replies are padded to (468); false turns it off.
---@param block? any
---@return any ...
function net.tls_padding(block) end

---Only warns: net.tls_sticket_secret has no effect: each process makes its own session ticket keys.
---@return any ...
function net.tls_sticket_secret(...) end

---Only warns: net.tls_sticket_secret_file has no effect: each process makes its own session ticket keys.
---@return any ...
function net.tls_sticket_secret_file(...) end

---Tells DNS clients which server they have reached (RFC 5001).
---@class hearth.nsid
nsid = {}

---Sets or returns the server's identifier.
---@param name? any
---@return any ...
function nsid.name(name) end

---Rules that block, answer or forward DNS queries.
---@class hearth.policy
policy = {}

---Answers from { [kres.type.A] = { rdata = ..., ttl = ... } }; with nodata, for other types too.
---@param records? any
---@param nodata? any
---@return any ...
function policy.ANSWER(records, nodata) end

---Logs the query and its client, and goes on.
---@type userdata
policy.DEBUG_ALWAYS = nil

---Not supported.
---@type any
policy.DEBUG_CACHE_MISS = nil

---Not supported: log from a module's finish hook.
---@return any ...
function policy.DEBUG_IF(...) end

---Answers NXDOMAIN.
---@type userdata
policy.DENY = nil

---Answers NXDOMAIN, with the message in a TXT record.
---@param message? any
---@param extended_error? any
---@return any ...
function policy.DENY_MSG(message, extended_error) end

---Answers SERVFAIL.
---@type userdata
policy.DROP = nil

---Sets and clears flags such as NO_CACHE and NO_MINIMIZE, and goes on.
---@param set? any
---@param clear? any
---@return any ...
function policy.FLAGS(set, clear) end

---@class hearth.policy.FORWARD.options
---@field order? "fastest"|"first" Which upstream is asked: the one that has been fastest, or the first that is up. Takes one of 'fastest', 'first'; the default is 'fastest'.

---Asks resolvers, each given as 'ip' or 'ip@port'.
---@param addresses? any
---@param options? hearth.policy.FORWARD.options
---@return any ...
function policy.FORWARD(addresses, options) end

---Asks resolvers over HTTPS, each given as { 'ip', url =, hostname =, ca_file =, pin_sha256 =, insecure = }.
---@param servers? any
---@param options? any
---@return any ...
function policy.HTTPS_FORWARD(servers, options) end

---Logs the query and its client, and goes on.
---@type userdata
policy.IPTRACE = nil

---Not supported: queries are not copied elsewhere.
---@return any ...
function policy.MIRROR(...) end

---Sends no reply.
---@type userdata
policy.NO_ANSWER = nil

---Exempts the query from later rules. It goes to the root with resolver.recurse, and otherwise to the next rule that forwards.
---@type userdata
policy.PASS = nil

---Logs the query and its client, and goes on.
---@type userdata
policy.QTRACE = nil

---Asks resolvers over QUIC, each given as { 'ip', hostname =, ca_file =, pin_sha256 =, insecure = }.
---@param servers? any
---@param options? any
---@return any ...
function policy.QUIC_FORWARD(servers, options) end

---Resolves the name from the root.
---@type userdata
policy.RECURSE = nil

---Answers REFUSED.
---@type userdata
policy.REFUSE = nil

---Logs the query and its client, and goes on.
---@type userdata
policy.REQTRACE = nil

---Rewrites the addresses in the answer by { ['192.0.2.0/24'] = '10.0.0.0' }, and goes on.
---@param mappings? any
---@param by_name? any
---@return any ...
function policy.REROUTE(mappings, by_name) end

---The same as policy.FORWARD, but its answers are never validated.
---@param addresses? any
---@param options? any
---@return any ...
function policy.STUB(addresses, options) end

---Makes a UDP client ask again over TCP.
---@type userdata
policy.TC = nil

---Asks resolvers over TLS, each given as { 'ip', hostname =, ca_file =, pin_sha256 =, insecure = }.
---@param servers? any
---@param options? any
---@return any ...
function policy.TLS_FORWARD(servers, options) end

---Puts a rule last, and returns its record: id, count, suspended.
---@param rule? any
---@return any ...
function policy.add(rule) end

---A rule for every query.
---@param action? any
---@return any ...
function policy.all(action) end

---@class hearth.policy.blocklist.options
---@field allow? (string)[]|string Names that the list never blocks, with those under them and the targets of their CNAMEs. Takes a list of strings.
---@field subdomains? boolean|0|1 Whether plain names, and those of a hosts file, also block the names under them. Takes true or false; the default is false.
---@field refresh? number|string How often a URL is asked whether it has changed. Takes a duration from '1s' to '365d' (a bare number is seconds); the default is '1d'.
---@field ca_file? string The authorities that an https URL is checked against, instead of the system's. Takes a string.

---A rule for the names of a list in a file or at a URL: hosts, domains, AdBlock, dnsmasq, Unbound or RPZ.
---@param action? any
---@param source? any
---@param options? hearth.policy.blocklist.options
---@return any ...
function policy.blocklist(action, source, options) end

---Removes a rule, and returns whether it was there.
---@param id? any
---@return any ...
function policy.del(id) end

---A rule for exactly the names.
---@param action? any
---@param names? any
---@return any ...
function policy.domains(action, names) end

---A rule for the names whose wire format matches a Lua pattern.
---@param action? any
---@param pattern? any
---@return any ...
function policy.pattern(action, pattern) end

---A rule that follows a response policy zone file, and its changes unless watch is false.
---@param action? any
---@param path? any
---@param watch? any
---@return any ...
function policy.rpz(action, path, watch) end

---The records of the rules, in the order they are tried.
---@type any
policy.rules = nil

---A rule for every query, which gives each registered domain to one of the actions.
---@param slicing? any
---@return any ...
function policy.slice(slicing, ...) end

---Divides names by their registered domain, for policy.slice. The default seed is the current week.
---@param seed? any
---@return any ...
function policy.slice_randomize_psl(seed) end

---A rule for the names and all under them.
---@param action? any
---@param names? any
---@return any ...
function policy.suffix(action, names) end

---The same as policy.suffix.
---@param action? any
---@param names? any
---@return any ...
function policy.suffix_common(action, names) end

---Turns a list of names into wire format, in place, and returns it.
---@param names? any
---@return any ...
function policy.todnames(names) end

---@class hearth.predict.options
---@field budget? number|string The extra origin fetches that prediction may cause, as a share of those that a plain cache would make. Takes a number from 0 to 100; the default is 0.25.
---@field learn_follows? boolean|0|1 Learns which request follows which, and fetches the second when a client makes the first. Takes true or false; the default is true.
---@field memory? number|string The most bytes of history kept for each protocol. Takes a size from '64 kB' to '4 GB' (a bare number is bytes); the default is '16 MB'.
---@field period? integer The number of windows after which habits repeat. With 0, only expiring entries are refreshed. Takes a whole number from 0 to 1000000; the default is 24.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'dns' }.
---@field window? number|string The length of a window. A habit may stray by half of it either way. Takes a duration from '600ms' to '366d' (a bare number is minutes); the default is '15m'.

---Fetches what clients are about to ask for.
---@class hearth.predict: hearth.predict.options
predict = {}

---Changes the given options and keeps the others.
---@param options? hearth.predict.options
---@return any ...
function predict.config(options) end

---Returns the number of the current window within the period, or nil if period is 0.
---@return any ...
function predict.epoch(...) end

---Lists what is expected after a domain, Redis key or URL, the likeliest first.
---@return any ...
function predict.follows(...) end

---Removes a domain, Redis key or URL from the history, or with no name all of it. Returns how many requests that was.
---@return any ...
function predict.forget(...) end

---Lists the next prefetches, 100 or as many as given, each with its reason and chance of being used.
---@return any ...
function predict.upcoming(...) end

---Answers for the root's servers from a copy of the root zone (RFC 8806).
---@class hearth.prefill
---@field [string] any
prefill = {}

---@class hearth.prefill.config.options
---@field url? string Where the root zone is downloaded from. Takes a string.
---@field interval? number|string How often it is downloaded. Takes a duration of at least '1h' (a bare number is seconds); the default is '1d'.
---@field ca_file? string The certificate authorities to trust, in place of the system's. Takes a string.

---Takes { ['.'] = { url =, interval =, ca_file = } }.
---@param zones? hearth.prefill.config.options
---@return any ...
function prefill.config(zones) end

---Asks the root for its current servers, in place of the hints.
---@class hearth.priming
---@field [string] any
priming = {}

---Takes no options.
---@return any ...
function priming.config(...) end

---@class hearth.query_cache.options
---@field bandwidth_limit? integer The most bytes a second that the cache answers with; 0 is no limit. Takes a whole number from 0 to 1000000000000; the default is 0.
---@field commands? (string)[]|string Read-only commands of Redis modules that may be cached, such as JSON.GET. Takes a list of strings; the default is {}.
---@field enabled? boolean|0|1 1 turns the cache on. Takes 0 or 1; the default is 0.
---@field exclude? (string)[]|string Keys with one of these prefixes are never cached. Takes a list of strings; the default is {}.
---@field expire? number|string How long a reply is served. Takes a duration from '100ms' to '1m' (a bare number is milliseconds); the default is '1s'.
---@field hot_qps? integer A key is hot above this many reads a second. Takes a whole number from 1 to 100000000; the default is 5000.
---@field include? (string)[]|string If any are given, only keys with one of these prefixes are cached. Takes a list of strings; the default is {}.
---@field invalidate? "none"|"proxy"|"tracking" Which writes to Redis end an entry early: none, those through the proxy, or direct ones too. Takes one of 'none', 'proxy', 'tracking'; the default is 'none'.
---@field max_size? number|string The size of the Redis replies to hold, within the protocol's share of cache.size; 100 MB for each thread by default. Takes a size of at least '1 kB' (a bare number is bytes); the default is '200 MB'.
---@field mode? integer 0 caches reads of hot keys only; 1 caches every key, and evicts by LRU. Takes a whole number from 0 to 1; the default is 0.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'resp' }.
---@field qps_limit? integer The most reads a second that the cache answers; 0 is no limit. Takes a whole number from 0 to 1000000000; the default is 0.

---Caches reads of hot Redis keys for a moment, and drops them on writes if asked.
---@class hearth.query_cache: hearth.query_cache.options
query_cache = {}

---Changes the given options and keeps the others.
---@param options? hearth.query_cache.options
---@return any ...
function query_cache.config(options) end

---Lists the hot keys, busiest first, with their reads a second. A number limits the list.
---@return any ...
function query_cache.hot(...) end

---@class hearth.remap.options
---@field access_log? string A file that gets a line for each request. Takes a string.
---@field balance? "first"|"round_robin"|"hash"|"client" Which of several healthy origins is asked. Takes one of 'first', 'round_robin', 'hash', 'client'; the default is 'first'.
---@field bypass_cookies? (string)[]|string Cookies that take a request past the cache; a final * matches any ending. Takes a list of strings; the default is {}.
---@field client_timeout? number|string How long a client may stall a body, in either direction. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '1m'.
---@field collapse_timeout? number|string How long a request waits for another's fetch before it makes its own. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '1m'.
---@field compress? boolean|0|1 Compresses text with zstd or gzip, once for each entry. Takes true or false; the default is false.
---@field connect_timeout? number|string The time to connect to an origin, and again for its TLS handshake. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '5s'.
---@field default_ttl? number|string The lifetime of a response that states none, in place of a guess. Takes a duration from 0 to '365d' (a bare number is milliseconds).
---@field fast_lane? boolean|0|1 Answers plain HTTP/1.1 requests without net/http. Takes true or false; the default is true.
---@field forwarded_proto? boolean|0|1 Sends the client's scheme in X-Forwarded-Proto, and keeps it in the key. Takes true or false; the default is false.
---@field header_timeout? number|string The time for a client's TLS handshake, and for the head of a request. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '10s'.
---@field health_check? table A request that tests each origin at intervals; {} is none. Takes a table with named members.
---@field heuristic_max? number|string The longest lifetime that is guessed from Last-Modified; 0 never guesses. Takes a duration from 0 to '365d' (a bare number is milliseconds); the default is '1d'.
---@field idle_timeout? number|string How long a connection is kept between requests. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '2m'.
---@field ignore_cookies? boolean|0|1 Shares responses that state no lifetime among requests with cookies too. Takes true or false; the default is false.
---@field ignore_query? (string)[]|string Query parameters that neither the key nor the origin gets; a final * matches any ending. Takes a list of strings; the default is {}.
---@field ignore_reloads? boolean|0|1 Ignores a request's no-cache, max-age and min-fresh. Takes true or false; the default is false.
---@field keep_stale? number|string How long an expired response is kept, to be revalidated. Takes a duration from 0 to '365d' (a bare number is milliseconds); the default is '1h'.
---@field max_connections? integer Client connections, on all HTTP listeners together. Takes a whole number of at least 1; the default is 50000.
---@field max_object? number|string The largest body that is stored in memory. Takes a size from 0 to '1 GB' (a bare number is bytes); the default is '16 MB'.
---@field max_origin_connections? integer Requests under way at each origin; 0 is no limit. Takes a whole number from 0 to 1048576; the default is 0.
---@field max_origin_queue? integer Requests that may wait for each origin once it has max_origin_connections. Takes a whole number from 0 to 1048576; the default is 1024.
---@field origin_http2? boolean|0|1 Speaks HTTP/2 to an origin without TLS, as gRPC servers need. Takes true or false; the default is false.
---@field origin_timeout? number|string How long an origin may make no progress. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '1m'.
---@field pristine_host_hdr? boolean|0|1 Sends the client's Host to the origin, and keeps it in the key. Takes true or false; the default is false.
---@field purge_from? (string)[]|string The clients that may send PURGE. Takes a list of strings; the default is { '127.0.0.0/8', '::1' }.
---@field queue_timeout? number|string How long a request waits in that queue. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '10s'.
---@field request_headers? table Headers to set, or with false to remove, on the way to the origin. Takes a table with named members.
---@field response_headers? table Headers to set, or with false to remove, on the way to the client. Takes a table with named members.
---@field stale_if_error? number|string The stale-if-error of a response that states none. Takes a duration from 0 to '365d' (a bare number is milliseconds); the default is 0.
---@field store_cookies? boolean|0|1 Stores Set-Cookie, and so sends one client's cookie to the next. Takes true or false; the default is false.
---@field stream_timeout? number|string How long a WebSocket or an event stream may be silent. Takes a duration from '1ms' to '365d' (a bare number is milliseconds); the default is '1h'.
---@field tls_ca? string A PEM file of the authorities to trust instead of the system's. Takes a string.
---@field tls_name? string The name to ask an https origin for and to check, instead of its host. Takes a string.
---@field tls_verify? boolean|0|1 Checks the certificate of an https origin. Takes true or false; the default is true.
---@field trusted_proxies? (string)[]|string The proxies whose word on a client's address, scheme and host is taken. Takes a list of strings; the default is {}.

---Maps the URLs that HTTP clients ask for to origins.
---@class hearth.remap: hearth.remap.options
remap = {}

---@class hearth.remap.add.options
---@field type? "map"|"map_with_recv_port"|"redirect"|"redirect_temporary"|"reverse_map"|"regex_map"|"regex_map_with_recv_port"|"regex_redirect"|"regex_redirect_temporary" The kind of rule, as in remap.config. Takes one of 'map', 'map_with_recv_port', 'redirect', 'redirect_temporary', 'reverse_map', 'regex_map', 'regex_map_with_recv_port', 'regex_redirect', 'regex_redirect_temporary'; the default is 'map'.
---@field action? "allow"|"deny" Whether method and src_ip describe the requests to allow or to deny. Takes one of 'allow', 'deny'.
---@field method? (string)[]|string The methods that action is about. Takes a list of strings.
---@field src_ip? (string)[]|string The addresses, ranges and subnets that action is about. Takes a list of strings.
---@field cache_promote? table The rule's own options for that module; false exempts the rule. Takes a table with named members.

---Adds a rule. from is a URL or, for any host, a path; to is a URL or a list of them.
---@param from? any
---@param to? any
---@param options? hearth.remap.add.options
---@return any ...
function remap.add(from, to, options) end

---Removes every rule.
---@return any ...
function remap.clear(...) end

---Changes the given settings and keeps the others. Returns them all.
---@param options? hearth.remap.options
---@return any ...
function remap.config(options) end

---Returns the rules.
---@return any ...
function remap.list(...) end

---Adds the rules of a Traffic Server remap.config, and returns how many.
---@param file? any
---@return any ...
function remap.load(file) end

---Moves the addresses in answers from one subnet to another.
---@class hearth.renumber
renumber = {}

---Adds mappings such as { { '192.0.2.0/24', '10.0.0.0' } }; a target that ends in '!' replaces the whole address.
---@param mappings? any
---@return any ...
function renumber.config(mappings) end

---@class hearth.resolver.options
---@field aggressive? boolean|0|1 Whether validated NSEC and NSEC3 records answer for the other names that they cover. Takes true or false; the default is true.
---@field recurse? boolean|0|1 Whether names that no rule forwards are resolved from the root. Takes true or false; the default is false.
---@field timeout? number|string How long resolving and validating one name may take. Takes a duration from '10ms' to '1m' (a bare number is milliseconds); the default is '10s'.
---@field validate? boolean|0|1 Whether answers are validated with DNSSEC, except those of policy.STUB. Takes true or false; the default is false.

---Resolving from the root, and DNSSEC validation.
---@class hearth.resolver: hearth.resolver.options
resolver = {}

---Changes the given settings and keeps the others. Returns them all.
---@param options? hearth.resolver.options
---@return any ...
function resolver.config(options) end

---Resolves a name without the cache, and shows each server asked and each link of the chain of trust.
---@param name? any
---@param type? any
---@return any ...
function resolver.trace(name, type) end

---@class hearth.resp.options
---@field max_bulk? number|string The longest argument. Takes a size from '1 kB' to '2147483647 B' (a bare number is bytes); the default is '512 MB'.
---@field max_cached_reply? number|string The longest reply that is cached. Takes a size from '1 B' to '2147483647 B' (a bare number is bytes); the default is '16 MB'.
---@field max_clients? integer The most clients at a time. Takes a whole number from 1 to 2147483647; the default is 65536.
---@field max_inline? number|string The longest inline command. Takes a size from '1 kB' to '2147483647 B' (a bare number is bytes); the default is '64 kB'.
---@field max_input? number|string The most that one client may have sent ahead. Takes a size from '1 kB' to '2147483647 B' (a bare number is bytes); the default is '1 GB'.
---@field slow_threshold? number|string A command that takes this long enters the slow log. Takes a duration from '1ms' to '2147483647ms' (a bare number is milliseconds); the default is '10ms'.

---The Redis proxy.
---@class hearth.resp: hearth.resp.options
resp = {}

---Lists the counts and times of each Redis command, the most called first.
---@return any ...
function resp.commands(...) end

---Changes the given settings and keeps the others. Returns them all.
---@param options? hearth.resp.options
---@return any ...
function resp.config(options) end

---Empties resp.commands() and resp.slowlog().
---@return any ...
function resp.reset_stats(...) end

---Lists the Redis commands that took longer than slow_threshold, the slowest first.
---@return any ...
function resp.slowlog(...) end

---@class hearth.resp.upstream.options
---@field address? string One Redis server, as host:port or the path of a socket. Takes a string.
---@field cluster? (string)[]|string Some nodes of a Redis Cluster. Takes a list of strings.
---@field sentinel? (string)[]|string The Sentinels that know the primary. Takes a list of strings.
---@field master? string The name by which the Sentinels know the primary. Takes a string.
---@field replicas? (string)[]|string The replicas to read from; true finds them. Takes a list of strings.
---@field share? boolean|0|1 Whether clients of a single Redis share connections while they hold no state. Takes true or false; the default is false.
---@field username? string The user of Hearth's own connections. Takes a string.
---@field password? string That user's password. Takes a string.
---@field sentinel_username? string The user for the Sentinels. Takes a string.
---@field sentinel_password? string That user's password. Takes a string.
---@field tls? boolean|0|1 Whether to reach Redis over TLS. Takes true or false.
---@field ca_file? string A PEM file of the authorities to trust instead of the system's. Takes a string.
---@field cert_file? string A PEM file of the certificate to present. Takes a string.
---@field key_file? string A PEM file of that certificate's key. Takes a string.
---@field hostname? string The name to check in the server's certificate, instead of its host. Takes a string.
---@field connect_timeout? number|string How long connecting may take. Takes a duration from '10ms' to '1d' (a bare number is milliseconds); the default is '2s'.
---@field timeout? number|string How long Redis may take to reply. Takes a duration from '10ms' to '1d' (a bare number is milliseconds); the default is '5s'.
---@field check_interval? number|string How often each server is checked for a failover or a hang. Takes a duration from '10ms' to '1d' (a bare number is milliseconds); the default is '1s'.

---Sets the Redis behind the proxy. With no argument, returns its options.
---@return any ...
function resp.upstream(...) end

---@class hearth.serve_stale.options
---@field max_stale? number|string How long after its expiry an entry may be served. Takes a duration from '1s' to '30d' (a bare number is seconds); the default is '1d'.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'dns' }.
---@field timeout? number|string How long a client waits for the origin before it gets the expired entry. Takes a duration from 0 to '1m' (a bare number is milliseconds); the default is '1800ms'.

---Answers from expired entries while their origin fails.
---@class hearth.serve_stale: hearth.serve_stale.options
serve_stale = {}

---Changes the given options and keeps the others.
---@param options? hearth.serve_stale.options
---@return any ...
function serve_stale.config(options) end

---@class hearth.shared_cache.options
---@field address? string One Redis server, as host:port. Takes a string.
---@field ca_file? string A PEM file of the authorities to trust instead of the system's. Takes a string.
---@field cluster? (string)[]|string Some nodes of a Redis Cluster, as host:port. Takes a list of strings.
---@field max_value? number|string The largest response to share. Takes a size from '1 B' to '256 MB' (a bare number is bytes); the default is '1 MB'.
---@field other_secret? string Also decrypts purges, while the fleet changes its secret. Takes a string.
---@field password? string The user's password. Takes a string.
---@field prefix? string Starts every Redis key. Nodes with the same prefix are one fleet. Takes a string; the default is 'hearth:'.
---@field protocols? ("dns"|"resp"|"http")[]|"dns"|"resp"|"http" The protocols that the module acts on. Takes a list of 'dns', 'resp', 'http'; the default is { 'dns', 'http' }.
---@field secret? string Encrypts the URLs and names in purges. Every node needs it. Takes a string.
---@field timeout? number|string How long to wait for a reply from Redis. Takes a duration from '1ms' to '1m' (a bare number is milliseconds); the default is '200ms'.
---@field tls? boolean|0|1 Whether to reach Redis over TLS. Takes true or false; the default is false.
---@field username? string The Redis user. Takes a string.
---@field wait? number|string How long to wait for another node's fetch. Takes a duration from 0 to '1m' (a bare number is milliseconds); the default is '1500ms'.

---Shares responses and purges with other nodes through Redis.
---@class hearth.shared_cache: hearth.shared_cache.options
shared_cache = {}

---Changes the given options and keeps the others.
---@param options? hearth.shared_cache.options
---@return any ...
function shared_cache.config(options) end

---Metrics, and the table of what clients ask for.
---@class hearth.stats
---@field [string] any
stats = {}

---Adds amount, or 1, to a metric of your own.
---@param name? any
---@param amount? any
---@return any ...
function stats.add(name, amount) end

---Empties the table that frequent() lists.
---@return any ...
function stats.clear_frequent(...) end

---Changes the given options and keeps the others.
---@param options? any
---@return any ...
function stats.config(options) end

---Lists what clients have asked for, most frequent first.
---@return any ...
function stats.frequent(...) end

---Returns a metric, or nil. stats[name] does the same.
---@param name? any
---@return any ...
function stats.get(name) end

---Returns a table of the metrics whose name starts with prefix.
---@param prefix? any
---@return any ...
function stats.list(prefix) end

---Sets a metric of your own. stats.set('name 5') and stats[name] = 5 do the same.
---@param name? any
---@param value? any
---@return any ...
function stats.set(name, value) end

---Returns each upstream's recent round-trip time in milliseconds, as a list.
---@return any ...
function stats.upstreams(...) end

---Lets clients ask which root keys are trusted (RFC 8509).
---@class hearth.ta_sentinel
---@field [string] any
ta_sentinel = {}

---Takes no options.
---@return any ...
function ta_sentinel.config(...) end

---Tells an anchor's zone which of its keys are trusted (RFC 8145).
---@class hearth.ta_signal_query
---@field [string] any
ta_signal_query = {}

---Takes no options.
---@return any ...
function ta_signal_query.config(...) end

---Lets trust anchors follow their zones' keys (RFC 5011).
---@class hearth.ta_update
---@field [string] any
ta_update = {}

---Takes no options.
---@return any ...
function ta_update.config(...) end

---The same as trust_anchors.hold_down_time.
---@type any
ta_update.hold_down_time = nil

---The same as trust_anchors.keep_removed.
---@type any
ta_update.keep_removed = nil

---The same as trust_anchors.refresh_time.
---@type any
ta_update.refresh_time = nil

---@class hearth.trust_anchors.options
---@field hold_down_time? number|string How long a zone must publish a new key before it is trusted. Takes a duration such as '30s' or '5m' (a bare number is milliseconds); the default is '30d'.
---@field keep_removed? integer How many removed keys stay listed in an anchor's file. Takes a whole number of at least 0; the default is 0.
---@field override_time? integer Judges signatures as if Hearth had started at this Unix time; 0 is the real time. Takes a whole number from 0 to 4294967295; the default is 0.
---@field refresh_time? number|string How often a zone is asked for its keys; 0 is half their TTL, from an hour to 15 days. Takes a duration such as '30s' or '5m' (a bare number is milliseconds); the default is 0.

---The keys from which DNSSEC validation starts.
---@class hearth.trust_anchors: hearth.trust_anchors.options
---@field [string] any
trust_anchors = {}

---Trusts the DS or DNSKEY records of one zone, and turns validation on.
---@param records? any
---@return any ...
function trust_anchors.add(records) end

---The same for a file, which then follows the zone's keys (RFC 5011) unless readonly.
---@param path? any
---@param readonly? any
---@return any ...
function trust_anchors.add_file(path, readonly) end

---An older name for trust_anchors.add_file.
---@param path? any
---@param readonly? hearth.trust_anchors.options
---@return any ...
function trust_anchors.config(path, readonly) end

---Removes a zone's anchor, and returns whether there was one. With none left, nothing is validated.
---@param zone? any
---@return any ...
function trust_anchors.remove(zone) end

---Lists the zones that are not validated, in place of any listed before.
---@param zones? any
---@return any ...
function trust_anchors.set_insecure(zones) end

---Describes the anchors and the state of each key.
---@return any ...
function trust_anchors.summary(...) end

---Knot's validator: unloading it turns validation off.
---@class hearth.validate
---@field [string] any
validate = {}

---Takes no options.
---@return any ...
function validate.config(...) end

---DNS rules for some clients only.
---@class hearth.view
view = {}

---Applies a rule to the queries from a subnet, or to it. Call it as view:addr.
---@param subnet? any
---@param rule? any
---@param by_destination? any
---@return any ...
function view.addr(subnet, rule, by_destination) end

---A rule for the queries to a subnet.
---@param action? any
---@param subnet? any
---@return any ...
function view.rule_dst(action, subnet) end

---A rule for the queries from a subnet.
---@param action? any
---@param subnet? any
---@return any ...
function view.rule_src(action, subnet) end

---Not supported: signatures of queries are not checked; tell clients apart by address.
---@return any ...
function view.tsig(...) end

---Only warns: module watchdog has no effect: a webmgmt listener has /health for monitoring.
---@class hearth.watchdog
---@field [string] any
watchdog = {}

---Only warns: module watchdog has no effect: a webmgmt listener has /health for monitoring.
---@return any ...
function watchdog.config(...) end

---Only warns: module workarounds has no effect: servers that mishandle letter case or minimised names are noticed and asked plainly.
---@class hearth.workarounds
---@field [string] any
workarounds = {}

---Only warns: module workarounds has no effect: servers that mishandle letter case or minimised names are noticed and asked plainly.
---@return any ...
function workarounds.config(...) end

---This process, which uses every core.
---@class hearth.worker
worker = {}

---Runs a function in the background, where it may wait for as long as it likes.
---@param callback? any
---@return any ...
function worker.coroutine(callback) end

---The number of processes: 1.
---@type number
worker.count = nil

---$SYSTEMD_INSTANCE or else the process id, as a string.
---@type string
worker.id = nil

---The process id.
---@type number
worker.pid = nil

---Waits, while other Lua runs. It works in req:wait, in timers, in worker.coroutine and on the console.
---@param seconds? any
---@return any ...
function worker.sleep(seconds) end

---Returns queries, origin_fetches, err (requests that the origin failed), rss (bytes that Go holds) and goroutines.
---@return any ...
function worker.stats(...) end

---The table that a Lua module returns. Everything in it is optional.
---@class hearth.Module
---@field hooks? hearth.Hooks The functions that see requests: help('hooks').
---@field options? table<string, hearth.Option> Declares options, which are then checked, and read as M.NAME.
---@field protocols? ("dns"|"resp"|"http")[] Where the hooks run; all by default.
---@field fail? "open"|"closed" With 'closed', a request whose hook fails is denied. With 'open', one whose wait fails goes on.
---@field deadline? number|string How long each hook may run; '50ms' by default.
---@field help? string What help(NAME) says.
---@field init? (fun()) Runs on load.
---@field config? (fun(options?: any)) Receives the options of modules = { NAME = options }.
---@field deinit? (fun()) Runs on unload, reload and shutdown.
---@field [string] any

---Declares an option of a module.
---@class hearth.Option
---@field default? any The value until one is given.
---@field help? string What it is for.
---@field type? string string, number, integer, boolean, list, table, duration, size, path or subnets; by default that of the default.
---@field min? number|string The least value.
---@field max? number|string The greatest value.
---@field choices? string[] The texts that are allowed.
---@field unit? "seconds"|"milliseconds" Makes a duration read back as a number of these, instead of as text.
---@field secret? boolean Keeps the value out of help and errors.
---@field required? boolean Fails a config that does not give it.

---The functions in a module's M.hooks. A hit meets request, hit, response and finish. A miss meets request, miss, admit, fetched, store, response and finish.
---@class hearth.Hooks
---@field request? (fun(req: hearth.Request)) Sees every request first. It may change it, decide it or wait.
---@field hit? (fun(req: hearth.Request, entry: hearth.Entry)) An entry answers the request.
---@field miss? (fun(req: hearth.Request)) No entry answers it. It may decide the request or wait.
---@field admit? (fun(req: hearth.Request): boolean?, string?) Return false, and why, to serve without storing; or true to invite a Redis reply.
---@field fetched? (fun(req: hearth.Request, res: hearth.Response)) Sees the origin's response before anything is decided about it. Changes are stored.
---@field store? (fun(req: hearth.Request, entry: hearth.Entry): boolean?, string?) The response is about to be stored. Return false, and why, to keep it out.
---@field response? (fun(req: hearth.Request, res: hearth.Response)) Sees each answer on its way to one client. Changes are never stored.
---@field finish? (fun(req: hearth.Request)) Sees every request last.
---@field evict? (fun(entry: hearth.Entry, reason: "size"|"expired"|"purged"|"replaced")) An entry has left.

---The request that a hook is given. It works during the hook and its req:wait. A member of another protocol is nil.
---@class hearth.Request
---@field protocol "dns"|"resp"|"http" Which cache the request is for.
---@field name string The domain with its final dot, the Redis key or the URL.
---@field client string The client's IP address, or '' if there is none.
---@field internal boolean Whether Hearth made the request itself.
---@field renewal boolean In admit: whether the response would replace an entry.
---@field ctx table A table that lasts for the request, shared by all modules.
---@field outcome "hit"|"stale"|"miss"|"bypass"|"denied"|"answered"|"error" In response and finish.
---@field bypass (fun(self, why?: any)) Sends the request to the origin, past the cache.
---@field deny (fun(self, why?: any)) Refuses the request.
---@field answer (fun(self, ...: any)) Answers the request; the arguments depend on the protocol.
---@field vary (fun(self, text?: any)) Keeps a separate entry for each text. In request only.
---@field wait (fun(self, f: function, timeout?: any)) In request and miss: runs f after the hook, where it may wait. If f fails or passes the timeout, '1s' by default, the request is denied.
---@field qtype string DNS: the type asked for, such as 'AAAA'.
---@field qclass string DNS: the class, such as 'IN'.
---@field transport string DNS: how the query came.
---@field dnssec boolean DNS: whether the client asked for signatures.
---@field rcode string DNS: such as 'NXDOMAIN', in finish.
---@field command string RESP: the command, in upper case.
---@field args string[] RESP: the arguments after the command. Can be changed in request.
---@field keys string[] RESP: the keys among them.
---@field key_positions integer[] RESP: where in args the keys are.
---@field user string RESP: the authenticated user.
---@field db integer RESP: the selected database.
---@field method string HTTP: such as 'GET'.
---@field url string HTTP: the same as name.
---@field port integer HTTP: the port asked for.
---@field scheme string HTTP: 'http' or 'https'.
---@field host string HTTP: the host asked for.
---@field path string HTTP: the path as it was sent, without the query. Can be set in request.
---@field clean_path string HTTP: the path decoded, with dots and double slashes resolved. Judge access by this.
---@field query string HTTP: the query, without its '?'. Can be set in request.
---@field status integer HTTP: the response's status, in finish.
---@field header (fun(self, name?: any): string?) HTTP: a request header, with repeated fields joined.
---@field headers (fun(self): table<string, string>) HTTP: a copy of all the headers, by names in lower case.
---@field set_header (fun(self, name?: any, value?: any)) HTTP: replaces a header, or with nil removes it. In request only.
---@field cookie (fun(self, name?: any): string?) HTTP: a cookie's value.
---@field param (fun(self, name?: any): string?) HTTP: a query parameter, decoded.
---@field origin (fun(self, url?: any)) HTTP: sends the request to another origin, which has its own entries. In request only.
---@field share (fun(self)) HTTP: lets a lifetime that the origin did not state apply although the request has a cookie or credentials.
---@field body (fun(self): string?, string?) HTTP: the body, or nil and why. In req:wait only.
---@field ignore_query (fun(self, ...: any)) HTTP: drops query parameters; 'utm_*' is a prefix. In request only.

---The response that the fetched and response hooks are given. Its fields can be set. A member of another protocol is nil.
---@class hearth.Response
---@field rcode string DNS: such as 'NXDOMAIN'.
---@field records hearth.Record[] DNS: the answer section. A changed answer loses AD.
---@field value any RESP: the reply, in the form that req:answer takes.
---@field oversize boolean RESP: whether the reply is too large to read, so that value is nil.
---@field status integer HTTP: such as 200.
---@field header (fun(self, name?: any): string?) HTTP: a response header, with repeated fields joined.
---@field headers (fun(self): table<string, string|string[]>) HTTP: a copy of all the headers, by names in lower case.
---@field set_header (fun(self, name?: any, value?: any)) HTTP: replaces a header by a text or a list of them, or with nil removes it.
---@field body (fun(self): string?, string?) HTTP: the body, or nil and why. In fetched only.
---@field set_body (fun(self, text?: any)) HTTP: replaces the body. In fetched only.

---A DNS record.
---@class hearth.Record
---@field name? string The owner, with its final dot.
---@field type? string Such as 'A'.
---@field ttl? integer Seconds.
---@field data? string As a zone file has it.

---The entry that the hit, store and evict hooks are given.
---@class hearth.Entry
---@field protocol "dns"|"resp"|"http" Which cache it is in.
---@field name string As in req.
---@field ttl number|string Seconds for which it is fresh in all. Can be set in store, also as '5m'.
---@field remaining number Seconds for which it is still fresh.
---@field keep_stale number|string Seconds for which it is kept after it expires. Can be set in store.
---@field size integer Bytes.
---@field tags string[] What entry:tag and the protocol have added.
---@field refresh (fun(self): boolean) Fetches it again in the background. In hit only.
---@field tag (fun(self, text?: any)) Lets cache.clear({ tag = text }) find it. In store only.

---What ttl_table returns.
---@class hearth.TTLTable
---@field get (fun(self, key?: any): any, number?) Returns the value, and the seconds that it has left.
---@field set (fun(self, key?: any, value?: any, ttl?: any)) Keeps a string, a number or a boolean; nil deletes.
---@field add (fun(self, key?: any, amount?: any, ttl?: any): number) Returns the sum, and keeps the expiry of an existing entry.
---@field count (fun(self): integer) Returns the number of entries.
---@field clear (fun(self)) Removes them all.

---@class hearth.lib.http.request.options
---@field url? string Starts with http:// or https://. Takes a string.
---@field method? string By default GET, or POST if there is a body. Takes a string.
---@field headers? table A text or a list of texts for each field's name. Takes a table with named members.
---@field body? string What to send. Takes a string.
---@field redirects? integer How many redirects to follow. Takes a whole number from 0 to 10; the default is 0.
---@field timeout? number|string How long a call may take in all. Takes a duration from '1ms' to '10m' (a bare number is milliseconds); the default is '10s'.
---@field max_size? number|string The largest reply. Takes a size from '1 B' to '256 MB' (a bare number is bytes); the default is '16 MB'.
---@field ca_file? string The certificates to trust instead of the system's. Takes a string.

---An HTTP client. It waits, so it works in req:wait, in timers and on the console.
---@class hearth.lib.http
---@field get (fun(url?: any, options?: any): { status: integer, headers: table<string, string>, body: string }?, string?) Does what request does, with the URL given first.
---@field request (fun(options?: hearth.lib.http.request.options): { status: integer, headers: table<string, string>, body: string }?, string?) Returns { status, headers, body } for any response, or nil and why.

---@class hearth.lib.redis.connect.options
---@field address? string The server, as host:port or the path of a Unix socket. Takes a string; the default is '127.0.0.1:6379'.
---@field username? string The Redis user. Takes a string.
---@field password? string The user's password. Takes a string.
---@field db? integer The database. Takes a whole number from 0 to 1048576; the default is 0.
---@field tls? boolean|0|1 Whether to use TLS. Takes true or false; the default is false.
---@field pool? integer The most connections; further calls queue. Takes a whole number from 1 to 1024; the default is 32.
---@field timeout? number|string How long a call may take in all. Takes a duration from '1ms' to '10m' (a bare number is milliseconds); the default is '1s'.
---@field max_size? number|string The largest reply. Takes a size from '1 B' to '256 MB' (a bare number is bytes); the default is '16 MB'.
---@field ca_file? string The certificates to trust instead of the system's. Takes a string.

---A Redis client. Its calls wait, so they work in req:wait, in timers and on the console.
---@class hearth.lib.redis
---@field connect (fun(options?: hearth.lib.redis.connect.options): hearth.RedisClient) Returns a client, which connects when it is first used. Clients with the same options share their connections.

---Returned by a library.
---@class hearth.RedisClient
---@field call (fun(self, command?: any, ...: any): any, string?) Returns the reply: a string, a number, a list, or nil if there is no value. For an error it returns nil and why.

---@class hearth.lib.dns.query.options
---@field timeout? number|string How long a call may take in all. Takes a duration from '1ms' to '10m' (a bare number is milliseconds); the default is '5s'.

---DNS queries through Hearth's own rules and cache. They wait, so they work in req:wait, in timers and on the console.
---@class hearth.lib.dns
---@field query (fun(name?: any, type?: any, options?: hearth.lib.dns.query.options): { rcode: string, records: hearth.Record[] }?, string?) Returns { rcode, records } as in a DNS res, or nil and why. The type is 'A' by default. SERVFAIL and REFUSED count as failures.

---@class hearth.lib.crypto.jwt_verify.options
---@field algorithms? ("HS256"|"HS384"|"HS512"|"RS256"|"RS384"|"RS512"|"PS256"|"PS384"|"PS512"|"ES256"|"ES384"|"ES512"|"EdDSA")[]|"HS256"|"HS384"|"HS512"|"RS256"|"RS384"|"RS512"|"PS256"|"PS384"|"PS512"|"ES256"|"ES384"|"ES512"|"EdDSA" Narrows the algorithms from all that fit the key. Takes a list of 'HS256', 'HS384', 'HS512', 'RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512', 'ES256', 'ES384', 'ES512', 'EdDSA'.
---@field issuer? string What the claim iss must be. Takes a string.
---@field audience? string What the claim aud must be or hold. Takes a string.
---@field leeway? number|string How far clocks may differ, for exp and nbf. Takes a duration from 0 to '1h' (a bare number is seconds); the default is 0.

---Hashes, signatures and random bytes. Digests are bytes; hearth.encoding makes text of them.
---@class hearth.lib.crypto
---@field md5 (fun(text?: any): string) Returns the MD5 digest.
---@field sha1 (fun(text?: any): string) Returns the SHA-1 digest.
---@field sha256 (fun(text?: any): string) Returns the SHA-256 digest.
---@field sha384 (fun(text?: any): string) Returns the SHA-384 digest.
---@field sha512 (fun(text?: any): string) Returns the SHA-512 digest.
---@field hmac (fun(algorithm?: any, key?: any, text?: any): string) Returns the HMAC. The algorithm is the name of a hash, such as 'sha256'.
---@field equal (fun(a?: any, b?: any): boolean) Compares two strings in a time that does not depend on where they differ. Nil equals nothing.
---@field random (fun(count?: any): string) Returns that many random bytes, fit for keys.
---@field jwt_verify (fun(token?: any, key?: any, options?: hearth.lib.crypto.jwt_verify.options): table?, string?) Returns the claims of a token that is signed by the key and valid now, or nil and why. The key is a secret, a PEM public key or certificate, or a JWK or JWK set.

---Writes bytes as text, and reads them back.
---@class hearth.lib.encoding
---@field hex hearth.lib.encoding.hex
---@field base64 hearth.lib.encoding.base64
---@field base64url hearth.lib.encoding.base64url
---@field url hearth.lib.encoding.url

---Part of hearth.encoding.
---@class hearth.lib.encoding.hex
---@field encode (fun(bytes?: any): string) Returns two lower-case digits for each byte.
---@field decode (fun(text?: any): string?, string?) Returns the bytes, or nil and why.

---Part of hearth.encoding.
---@class hearth.lib.encoding.base64
---@field encode (fun(bytes?: any): string) Returns Base64, with padding.
---@field decode (fun(text?: any): string?, string?) Returns the bytes, or nil and why.

---Part of hearth.encoding.
---@class hearth.lib.encoding.base64url
---@field encode (fun(bytes?: any): string) Returns Base64 with - and _, without padding.
---@field decode (fun(text?: any): string?, string?) Returns the bytes, or nil and why.

---Part of hearth.encoding.
---@class hearth.lib.encoding.url
---@field encode (fun(bytes?: any): string) Returns text that is safe in a path segment or a query parameter.
---@field decode (fun(text?: any): string?, string?) Returns the bytes, or nil and why.

---Regular expressions in RE2's syntax, whose time is linear in the text.
---@class hearth.lib.re
---@field compile (fun(pattern?: any): hearth.Pattern) Returns a pattern, or raises an error.
---@field escape (fun(text?: any): string) Returns a pattern that matches just this text.
---@field match (fun(text?: any, pattern?: any): string?, ...) Returns the groups of the first match, the whole match if there are none, or nil.
---@field find (fun(text?: any, pattern?: any): integer?, integer?) Returns where the first match starts and ends, or nil.
---@field gmatch (fun(text?: any, pattern?: any): function) Returns an iterator over what match gives for each match.
---@field gsub (fun(text?: any, pattern?: any, replacement?: any): string, integer) Replaces each match by a text with $1 or ${name}, or by what a function returns. Also returns the count.
---@field split (fun(text?: any, pattern?: any): string[]) Returns the parts between the matches.

---Returned by a library.
---@class hearth.Pattern
---@field match (fun(self, text?: any): string?, ...) Returns the groups of the first match, the whole match if there are none, or nil.
---@field find (fun(self, text?: any): integer?, integer?) Returns where the first match starts and ends, or nil.
---@field gmatch (fun(self, text?: any): function) Returns an iterator over what match gives for each match.
---@field gsub (fun(self, text?: any, replacement?: any): string, integer) Replaces each match by a text with $1 or ${name}, or by what a function returns. Also returns the count.
---@field split (fun(self, text?: any): string[]) Returns the parts between the matches.

---IP addresses and sets of subnets.
---@class hearth.lib.ip
---@field set (fun(subnets?: any): hearth.SubnetSet) Returns a set of the subnets and addresses in a list.
---@field parse (fun(text?: any): string?, integer?) Returns an address in its usual spelling, and 4 or 6; or nil.
---@field subnet (fun(address?: any, ipv4_bits?: any, ipv6_bits?: any): string?) Returns the subnet of that length around an address, or nil. The lengths default to 24 and 64.

---Returned by a library.
---@class hearth.SubnetSet
---@field contains (fun(self, address?: any): boolean) Says whether a subnet of the set holds the address. What is no address is in none.
---@field find (fun(self, address?: any): string?) Returns the narrowest subnet that holds the address, or nil.
---@field add (fun(self, subnet?: any)) Adds a subnet or an address.
---@field count (fun(self): integer) Returns the number of subnets.

---@class hearth.lib.metrics.counter.options
---@field help? string What it measures. Takes a string; the default is 'Set by a Lua script.'.
---@field labels? (string)[]|string The names of its labels. Takes a list of strings.

---@class hearth.lib.metrics.gauge.options
---@field help? string What it measures. Takes a string; the default is 'Set by a Lua script.'.
---@field labels? (string)[]|string The names of its labels. Takes a list of strings.

---@class hearth.lib.metrics.histogram.options
---@field help? string What it measures. Takes a string; the default is 'Set by a Lua script.'.
---@field labels? (string)[]|string The names of its labels. Takes a list of strings.
---@field buckets? (string)[]|string The buckets' upper bounds, ascending. Takes a list of strings; the default is { '0.001', '0.005', '0.01', '0.025', '0.05', '0.1', '0.25', '0.5', '1', '2.5', '5', '10' }.

---Metrics of your own, with labels, for /metrics and stats. Their values survive a reload.
---@class hearth.lib.metrics
---@field counter (fun(name?: any, options?: hearth.lib.metrics.counter.options): hearth.Counter) Declares a counter, and returns it.
---@field gauge (fun(name?: any, options?: hearth.lib.metrics.gauge.options): hearth.Gauge) Declares a gauge, and returns it.
---@field histogram (fun(name?: any, options?: hearth.lib.metrics.histogram.options): hearth.Histogram) Declares a histogram, and returns it.

---Returned by a library.
---@class hearth.Counter
---@field inc (fun(self, ...: any)) Adds 1. The labels' values follow, in order or as a table.
---@field add (fun(self, amount?: any, ...: any)) Adds an amount of at least 0. The labels' values follow, in order or as a table.

---Returned by a library.
---@class hearth.Gauge
---@field add (fun(self, amount?: any, ...: any)) Adds an amount, which may be negative. The labels' values follow, in order or as a table.
---@field set (fun(self, value?: any, ...: any)) Sets the value. The labels' values follow, in order or as a table.

---Returned by a library.
---@class hearth.Histogram
---@field observe (fun(self, value?: any, ...: any)) Counts a value in its bucket. The labels' values follow, in order or as a table.

---Tests a module on a server with scripted origins and a virtual clock. It exists only under 'hearth test'.
---@class hearth.lib.test
---@field case (fun(name: string, body: function)) Runs body on a new server, after the rest of the file up to here.
---@field http (fun(path: string, options?: any): { status: integer, headers: table<string, string>, body: string, outcome: string }) Makes a request, and returns { status, headers, body, outcome }. Options: method, headers, body, client.
---@field dns (fun(name: string, type?: any, options?: any): { rcode: string, records: hearth.Record[], outcome: string }) Makes a query, and returns { rcode, records, outcome }. Option: client.
---@field redis (fun(...: any): any, string?) Sends a command, and returns the reply, or nil and the error. As one table it takes user, client and direct, which goes past Hearth.
---@field outcome (fun(): string?) Returns how the last request ended, such as 'hit'.
---@field advance (fun(time?: any)) Moves the clock on, by text such as '5m' or by seconds, and runs the timers that fall due.
---@field origin { http?: function, dns?: function, redis?: function, url: string, redis_address: string } Set http, dns or redis in it to a function that answers as that origin.
---@field fetches (fun(protocol: "dns"|"redis"|"http"): table[]) Returns the requests that an origin has had.
---@field service (fun(handler: function): { url: string, requests: table[], handler: function }) Starts another HTTP server, and returns { url, requests, handler }.
---@field equal (fun(got?: any, want?: any, what?: any)) Fails unless both are equal; tables by their contents.
---@field match (fun(text?: any, pattern?: any, what?: any)) Fails unless the text matches the Lua pattern.
---@field logged (fun(text: string): boolean) Says whether a line of the log holds the text. An error in the log fails the test unless this has found it.

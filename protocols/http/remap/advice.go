package remap

import (
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// insteadOfPlugin says how Hearth does the job of a plugin that it lacks.
func insteadOfPlugin(file string) string {
	const inLua = "write the rule in Lua with remap.add and "
	name := strings.TrimSuffix(file, ".so")
	for names, advice := range map[string]string{
		"header_rewrite header_filter":              inLua + "request_headers or response_headers; conditions go in a Lua module's request or response hook",
		"compress gzip":                             inLua + "compress = true",
		"cachekey cacheurl cache_key_genid":         inLua + "ignore_query, or call req:vary in a Lua module's request hook",
		"escalate parent_select":                    inLua + "a list of origins",
		"stale_response stale_while_revalidate":     inLua + "stale_if_error, or load serve_stale; an origin's stale-while-revalidate is always heeded",
		"regex_remap cookie_remap query_remap":      "set req.path or call req:origin in a Lua module's request hook",
		"tslua ts_lua lua txn_box":                  "port the script to a Lua module with hooks",
		"authproxy":                                 "ask the service with hearth.http inside req:wait, in a Lua module's request hook",
		"url_sig uri_signing access_control":        "check the signature with hearth.crypto in a Lua module's request hook",
		"s3_auth origin_server_auth":                "sign with hearth.crypto and req:set_header in a Lua module's request hook",
		"geoip_acl maxmind_acl":                     "use @src_ip, or hearth.ip in a Lua module's request hook",
		"rate_limit":                                "load the example module rate_limit.lua",
		"statichit generator healthchecks":          "call req:answer in a Lua module's request hook",
		"regex_revalidate remap_purge":              "call cache.clear, or send PURGE from an address in remap.purge_from",
		"prefetch":                                  "call cache.prefetch from a Lua module, or load predict",
		"cache_fill":                                "leave it out, since ranges are cached without it",
		"collapsed_forwarding collapsed_connection": "leave it out, since requests always share a fetch",
		"xdebug":                      "leave it out, since every response has Cache-Status, and cache.explain says more",
		"stats_over_http remap_stats": "leave it out, and read /metrics on a listener of kind 'webmgmt'",
	} {
		if strings.Contains(" "+names+" ", " "+name+" ") {
			return advice
		}
	}
	known := []string{"balancer.so", "cache_promote.so", "conf_remap.so"}
	if nearest := engine.Nearest(file, known); nearest != "" && nearest != file {
		return "did you mean '" + nearest + "'?"
	}
	return "the plugins are " + strings.Join(known, ", ") + ", and a Lua module can do the work of others"
}

// insteadOfVariable says how Hearth does the job of a variable of records.yaml.
func insteadOfVariable(name string) string {
	for part, setting := range map[string]string{
		"connect_attempts_timeout": "connect_timeout", "no_activity_timeout_out": "origin_timeout",
		"heuristic_max_lifetime": "heuristic_max", "heuristic_min_lifetime": "default_ttl", "required_headers": "default_ttl",
		"ignore_client_no_cache": "ignore_reloads", "ignore_client_cc_max_age": "ignore_reloads", "cache_responses_to_cookies": "bypass_cookies or ignore_cookies",
		"verify.server": "tls_verify", "client.CA.cert": "tls_ca", "sni_policy": "tls_name", "per_server.connection.max": "max_origin_connections",
	} {
		if strings.Contains(name, part) {
			return "write the rule in Lua with remap.add and " + setting
		}
	}
	return "a rule written in Lua with remap.add can have timeouts and lifetimes of its own"
}

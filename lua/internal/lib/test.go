package lib

import "github.com/hearthcache/hearth/lua/internal/core"

// testClass describes the library that `hearth test` supplies.
func testClass() *core.Class {
	const response = "{ status: integer, headers: table<string, string>, body: string, outcome: string }"
	return &core.Class{
		Name: "hearth.test", Type: "hearth.lib.test", Library: true,
		Help: "Tests a module on a server with scripted origins and a virtual clock. It exists only under 'hearth test'.",
		Members: []core.Member{
			{Name: "case", Usage: "(name: string, body: function)", Help: "Runs body on a new server, after the rest of the file up to here."},
			{Name: "http", Usage: "(path: string, options)", Type: response, Help: "Makes a request, and returns { status, headers, body, outcome }. Options: method, headers, body, client."},
			{Name: "dns", Usage: "(name: string, type, options)", Type: "{ rcode: string, records: hearth.Record[], outcome: string }", Help: "Makes a query, and returns { rcode, records, outcome }. Option: client."},
			{Name: "redis", Usage: "(...)", Type: "any, string?", Help: "Sends a command, and returns the reply, or nil and the error. As one table it takes user, client and direct, which goes past Hearth."},
			{Name: "outcome", Usage: "()", Type: "string?", Help: "Returns how the last request ended, such as 'hit'."},
			{Name: "advance", Usage: "(time)", Help: "Moves the clock on, by text such as '5m' or by seconds, and runs the timers that fall due."},
			{Name: "origin", Type: "{ http?: function, dns?: function, redis?: function, url: string, redis_address: string }", Help: "Set http, dns or redis in it to a function that answers as that origin."},
			{Name: "fetches", Usage: `(protocol: "dns"|"redis"|"http")`, Type: "table[]", Help: "Returns the requests that an origin has had."},
			{Name: "service", Usage: "(handler: function)", Type: "{ url: string, requests: table[], handler: function }", Help: "Starts another HTTP server, and returns { url, requests, handler }."},
			{Name: "equal", Usage: "(got, want, what)", Help: "Fails unless both are equal; tables by their contents."},
			{Name: "match", Usage: "(text, pattern, what)", Help: "Fails unless the text matches the Lua pattern."},
			{Name: "logged", Usage: "(text: string)", Type: "boolean", Help: "Says whether a line of the log holds the text. An error in the log fails the test unless this has found it."},
		},
	}
}

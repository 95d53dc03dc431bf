// Hearth caches DNS, Redis and HTTP traffic through one engine, configured and
// extended in Lua.
package main

import "github.com/hearthcache/hearth/cmd/app"

func main() { app.Main() }

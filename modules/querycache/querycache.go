// Package querycache is the query_cache module.
package querycache

import "github.com/hearthcache/hearth/engine"

// Spec declares the module.
func Spec() *engine.ModuleSpec { return &engine.ModuleSpec{Name: "query_cache", Help: "Not built yet."} }

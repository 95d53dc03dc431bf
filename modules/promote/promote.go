// Package promote is the cache_promote module.
package promote

import "github.com/hearthcache/hearth/engine"

// Spec declares the module.
func Spec() *engine.ModuleSpec { return &engine.ModuleSpec{Name: "cache_promote", Help: "Not built yet."} }

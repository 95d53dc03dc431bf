// Package stats is the stats module.
package stats

import "github.com/hearthcache/hearth/engine"

// Spec declares the module.
func Spec() *engine.ModuleSpec { return &engine.ModuleSpec{Name: "stats", Help: "Not built yet."} }

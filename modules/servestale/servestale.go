// Package servestale is the serve_stale module.
package servestale

import "github.com/hearthcache/hearth/engine"

// Spec declares the module.
func Spec() *engine.ModuleSpec { return &engine.ModuleSpec{Name: "serve_stale", Help: "Not built yet."} }

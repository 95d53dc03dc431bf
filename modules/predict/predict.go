// Package predict is the predict module.
package predict

import "github.com/hearthcache/hearth/engine"

// Spec declares the module.
func Spec() *engine.ModuleSpec { return &engine.ModuleSpec{Name: "predict", Help: "Not built yet."} }

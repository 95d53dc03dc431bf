package knot

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// feature is recursion or validation. Knot's calls for one that is off only warn, even
// if their arguments are wrong, so that a config written for forwarding always loads.
type feature struct {
	rt *core.Runtime
	on func() bool
	// without says why a call has no effect, and what would give it one.
	without string
	// A config may switch the feature on after the calls, so they are judged at its end.
	warnings []string
	failure  error
}

func (b *binding) bindFeatures() {
	b.recursion = feature{rt: b.rt, on: b.dns.Iterates,
		without: "Hearth forwards and does not iterate from the root, unless it is given resolver.config{ recurse = true } or --knot"}
	b.validation = feature{rt: b.rt, on: func() bool { return b.dns.Validate },
		without: "Hearth does not validate DNSSEC, unless it is given resolver.config{ validate = true } or --knot"}
	b.dns.OnTuning = b.recursion.needed
	for _, f := range []*feature{&b.recursion, &b.validation} {
		b.rt.OnVerify(f.verify)
	}
}

// needed says that what a config has just asked for depends on the feature.
func (f *feature) needed(L *glua.LState, what string) {
	const most = 100
	text := what + " has no effect: " + f.without
	switch {
	case !f.rt.Staging() && !f.on():
		f.rt.Warn(L, "%s", text)
	case f.rt.Staging() && len(f.warnings) < most && !strings.Contains(strings.Join(f.warnings, "\n"), text):
		f.warnings = append(f.warnings, vm.Where(L)+text)
	}
}

// function wraps a call that depends on the feature.
func (f *feature) function(name string, call glua.LGFunction) glua.LGFunction {
	inner := f.rt.VM.L.NewFunction(call)
	return func(L *glua.LState) int {
		arguments := core.Arguments(L)
		if f.on() {
			return call(L)
		}
		if len(arguments) > 0 {
			f.needed(L, name)
		}
		results, err := f.rt.VM.Call(0, inner, arguments...)
		if err != nil && f.failure == nil && f.rt.Staging() {
			f.failure = errors.New(vm.Where(L) + strings.TrimPrefix(err.Error(), vm.Where(L)))
		}
		if err != nil {
			return core.Results(L, glua.LTrue)
		}
		return core.Results(L, results...)
	}
}

// assignable lets scripts write `object.name = value` for a call with that argument.
func assignable(o *core.Object, name string) {
	o.Assignable(name, func(L *glua.LState, value glua.LValue) { core.CallOne(L, L.GetField(o.Table, name), value) })
}

func (f *feature) verify() error {
	if f.on() {
		return f.failure
	}
	for _, warning := range f.warnings {
		f.rt.Warn(nil, "%s", warning)
	}
	return nil
}

// warnOfLostDefaults speaks up about a config of Knot's that leaves the resolver's switches as Hearth has them.
func (b *binding) warnOfLostDefaults(path string) {
	var lost, switches []string
	system := b.dns.UsesSystemResolvers()
	if system && !b.switches.Given("recurse") {
		lost, switches = append(lost, "names are forwarded to the system's resolvers instead of being resolved from the root"), append(switches, "recurse = true")
	}
	if (system || b.dns.ExpectsValidation) && !b.switches.Given("validate") && !b.waivesValidation {
		lost, switches = append(lost, "DNSSEC is not validated"), append(switches, "validate = true")
	}
	if len(lost) > 0 && looksLikeKnots(path) {
		b.rt.Warn(nil, "%s", fmt.Sprintf("this looks like a config of Knot Resolver, but here %s; start with --knot, or add resolver.config{ %s } (false says that this is meant)",
			strings.Join(lost, ", and "), strings.Join(switches, ", ")))
	}
}

// looksLikeKnots goes by the file's name, and by words that a config written for Hearth has no reason to hold.
func looksLikeKnots(path string) bool {
	const largest = 1 << 20
	if name := filepath.Base(path); path == "" || strings.Contains(name, "kresd") {
		return path != ""
	}
	text, _ := textfile.Read(path, largest) // a larger one is generated, and only its name tells
	return regexp.MustCompile(`kresd|knot-resolver|[<>] *(iterate|validate)\b|lmdb://|\b(workarounds|prefill|trust_anchors|bogus_log)\b|\bhints\.root`).MatchString(text)
}

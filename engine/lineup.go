package engine

import (
	"fmt"
	"slices"
)

const protocolsOption = "protocols"

// Slot is one module in a lineup.
type Slot struct {
	Spec *ModuleSpec
	// Options are the spec's, and "protocols" if it has a home.
	Options  Options
	Settings Settings
	// Module is nil until the lineup runs.
	Module Module
}

// ActsOn reports whether the module acts on the protocol.
func (s Slot) ActsOn(protocol string) bool {
	return len(s.Spec.Home) == 0 || slices.Contains(s.Settings.Texts(protocolsOption), protocol)
}

// Lineup is an ordered list of modules with their settings. Editing one starts
// nothing; see Engine.EditModules.
type Lineup struct {
	protocols []string
	slots     []Slot
}

// Slots returns the modules in run order.
func (l *Lineup) Slots() []Slot { return slices.Clone(l.slots) }

// Slot returns the module of that name.
func (l *Lineup) Slot(name string) (Slot, bool) {
	if i := l.index(name); i >= 0 {
		return l.slots[i], true
	}
	return Slot{}, false
}

func (l *Lineup) index(name string) int {
	return slices.IndexFunc(l.slots, func(s Slot) bool { return s.Spec.Name == name })
}

// Load puts the module last. One that is already there keeps its settings.
func (l *Lineup) Load(spec *ModuleSpec) {
	slot, loaded := l.Slot(spec.Name)
	if !loaded || slot.Spec != spec {
		slot = Slot{Spec: spec, Options: slices.Clone(spec.Options)}
		if len(spec.Home) > 0 {
			slot.Options = append(slot.Options, Option{
				Name: protocolsOption, Type: ListOption, Choices: l.protocols, Default: Texts(spec.Home...),
				Help: "The protocols that the module acts on.",
			})
		}
		slot.Settings = slot.Options.Defaults()
	}
	l.Unload(spec.Name)
	l.slots = append(l.slots, slot)
}

// Unload takes the module out, and reports whether it was there.
func (l *Lineup) Unload(name string) bool {
	i := l.index(name)
	if i >= 0 {
		l.slots = slices.Delete(l.slots, i, i+1)
	}
	return i >= 0
}

// Move puts the module directly before or after another.
func (l *Lineup) Move(name, other string, after bool) error {
	slot, loaded := l.Slot(name)
	if !loaded || name == other || l.index(other) < 0 {
		return fmt.Errorf("referenced module not found: %s", other)
	}
	l.Unload(name)
	at := l.index(other)
	if after {
		at++
	}
	l.slots = slices.Insert(l.slots, at, slot)
	return nil
}

// Configure changes some of a module's options, or none if any change is bad.
func (l *Lineup) Configure(name string, changes []Field) error {
	i := l.index(name)
	if i < 0 {
		return fmt.Errorf("module %s is not loaded", name)
	}
	slot := &l.slots[i]
	settings, err := slot.Options.Apply(slot.Settings, changes)
	if err == nil && slot.Spec.Check != nil {
		err = slot.Spec.Check(settings)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	slot.Settings = settings
	return nil
}

// Clone returns a copy that can be edited apart.
func (l *Lineup) Clone() *Lineup { return &Lineup{protocols: l.protocols, slots: l.Slots()} }

// NewLineup returns an empty lineup for the engine's protocols.
func (e *Engine) NewLineup() *Lineup { return &Lineup{protocols: e.protocols} }

// Modules returns a copy of the running lineup. It takes no lock.
func (e *Engine) Modules() *Lineup { return e.lineup.Load().Clone() }

// FindModule returns the first running module that implements T. It takes no
// lock, and from Configure on it sees the lineup that is being started.
func FindModule[T any](e *Engine) (T, bool) {
	for _, slot := range e.lineup.Load().slots {
		if found, ok := slot.Module.(T); ok {
			return found, true
		}
	}
	var none T
	return none, false
}

// EditModules gives edit a copy of the running lineup and, unless edit fails,
// starts, reconfigures and closes modules to match what it leaves.
func (e *Engine) EditModules(edit func(*Lineup) error) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	old := e.lineup.Load()
	edited := old.Clone()
	if err := edit(edited); err != nil {
		return err
	}
	next := edited.Clone()
	var changed []Slot
	for i := range next.slots {
		slot := &next.slots[i]
		before, loaded := old.Slot(slot.Spec.Name)
		kept := loaded && before.Spec == slot.Spec
		switch {
		case slot.Spec.New == nil:
			continue
		case kept:
			slot.Module = before.Module
		default:
			slot.Module = slot.Spec.New(e)
		}
		if !kept || !before.Settings.Equal(slot.Settings) {
			changed = append(changed, *slot)
		}
	}
	e.lineup.Store(next)
	for _, slot := range changed {
		slot.Module.Configure(slot.Settings)
	}
	for _, c := range e.caches {
		c.link(next)
	}
	e.applySizing()
	for _, slot := range slices.Backward(old.slots) {
		if now, _ := next.Slot(slot.Spec.Name); slot.Module != nil && now.Spec != slot.Spec {
			slot.Module.Close()
		}
	}
	return nil
}

// LoadModule loads a module into the running engine and configures it.
func (e *Engine) LoadModule(spec *ModuleSpec, changes ...Field) error {
	return e.EditModules(func(l *Lineup) error {
		l.Load(spec)
		return l.Configure(spec.Name, changes)
	})
}

// link gives the cache the hooks of the lineup. The engine's lock is held.
func (c *Cache) link(lineup *Lineup) {
	next := &chain{}
	for _, slot := range lineup.slots {
		if slot.Module != nil && slot.ActsOn(c.name) {
			next.add(slot.Spec.Name, slot.Module.Hooks(c))
		}
	}
	for _, h := range next.routes {
		h.call(c.routes)
	}
	c.chain.Store(next)
}

// SetRoutes tells modules which routes requests will carry from now on.
func (c *Cache) SetRoutes(routes []*Route) {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	c.routes = routes
	for _, h := range c.chain.Load().routes {
		h.call(routes)
	}
}

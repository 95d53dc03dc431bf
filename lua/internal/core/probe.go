package core

import "fmt"

// ProbeModules says why the staged modules cannot start in this server just now, if they cannot.
func (rt *Runtime) ProbeModules() error {
	running := rt.Engine.Modules()
	for _, slot := range rt.staged.Slots() {
		if slot.Spec.Probe == nil {
			continue
		}
		current, _ := running.Slot(slot.Spec.Name)
		if err := slot.Spec.Probe(current.Module, slot.Settings); err != nil {
			return fmt.Errorf("%s: %w", slot.Spec.Name, err)
		}
	}
	return nil
}

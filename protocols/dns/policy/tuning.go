package policy

// Tuning is the flags that change how the resolver asks, under Knot's names.
type Tuning uint8

// The flags.
const (
	// NoMinimize sends the whole name to every server.
	NoMinimize Tuning = 1 << iota
	// No0x20 sends names in lower case.
	No0x20
	// AskLocal lets addresses learnt from the network lead to this machine.
	AskLocal
	NoIPv4
	NoIPv6
	NoEDNS
	OverTCP
	// NoDNS64 turns off the synthesis of addresses.
	NoDNS64
)

// Retuning is what rules have made of the global Tuning for one query.
type Retuning struct{ Set, Clear Tuning }

// Of returns the flags of the query.
func (r Retuning) Of(global Tuning) Tuning { return (global | r.Set) &^ r.Clear }

// Then returns the effect of r followed by next.
func (r Retuning) Then(next Retuning) Retuning {
	return Retuning{Set: r.Set | next.Set, Clear: r.Clear&^next.Set | next.Clear}
}

type retune struct {
	flags
	retuning Retuning
}

// Retune is Flags for the resolver's flags too.
func Retune(set, unset Options, retuning Retuning) Action {
	return &retune{flags{set, unset}, retuning}
}

func (r *retune) Apply(q *Query) Step {
	q.Retuning = q.Retuning.Then(r.retuning)
	return r.flags.Apply(q)
}

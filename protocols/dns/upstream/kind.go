package upstream

// Root returns the group that stands for iteration from the root. It has no servers of its own.
func Root() *Group { return &Group{iterates: true} }

// Iterates reports whether the group is a Root.
func (g *Group) Iterates() bool { return g.iterates }

// AsStub returns a group like g whose answers are never validated.
func (g *Group) AsStub() *Group {
	stub := *g
	stub.stub = true
	return &stub
}

// IsStub reports whether the group's answers are never validated.
func (g *Group) IsStub() bool { return g.stub }

// Member returns the group of just one server, or nil if there is no such one or no other.
func (g *Group) Member(i int) *Group {
	if len(g.targets) < 2 || i >= len(g.targets) {
		return nil
	}
	return NewGroup(g.targets[i])
}

package engine

// Editor is a Detail whose members hooks can change. SetField fails for a member
// that cannot be set, and for one that is part of the key once Request.Hash is
// known. Otherwise it brings the request's Key, Tags and Access up to date.
type Editor interface {
	SetField(name string, value Value) error
}

// Response is a protocol's own view of a response, as scripts see it. It is valid
// only during the hook that is given it.
type Response interface {
	// Field returns a property such as "status", or false if there is none.
	Field(name string) (Value, bool)
	// SetField changes a property, or says why it cannot.
	SetField(name string, value Value) error
	// Method returns a function such as "set_header", or nil.
	Method(name string) func(args []Value) (Value, error)
}

// WantsFetched reports whether RunFetched has a hook to run, so that a front end
// builds a Response only for one.
func (r *Request) WantsFetched() bool { return r.chain != nil && len(r.chain.fetched) > 0 }

// RunFetched shows hooks the origin's response. A front end calls it for every
// response from an origin, stored or not, before it makes a Draft of it.
func (r *Request) RunFetched(res Response) { r.runResponseHooks(r.chain.fetched, res) }

// WantsResponse is WantsFetched for RunResponse. It is false if there is no client.
func (r *Request) WantsResponse() bool {
	return r.chain != nil && len(r.chain.response) > 0 && !r.IsInternal()
}

// RunResponse shows hooks the answer for one client. A front end calls it once
// for each answer, before Finish, and keeps the changes out of the cache.
func (r *Request) RunResponse(res Response) { r.runResponseHooks(r.chain.response, res) }

func (r *Request) runResponseHooks(hooks []hook[func(*Request, Response)], res Response) {
	for _, h := range hooks {
		h.call(r, res)
		r.credit(h.module)
	}
}

// Denied reports whether a hook has denied the request. After RunFetched or
// RunResponse that means that the response must be neither sent nor stored: a
// hook that had to see it could not.
func (r *Request) Denied() bool { return r.decision == decidedDeny }

// ScriptState returns what SetScriptState was given since Lookup, or nil.
func (r *Request) ScriptState() any { return r.script }

// SetScriptState keeps the script host's own value with the request and its Clones.
func (r *Request) SetScriptState(state any) { r.script = state }

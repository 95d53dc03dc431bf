package engine

import "context"

// pause is where a lookup stopped, and what it waits for.
type pause struct {
	// waits are the functions that module's hook gave to Wait, not yet run.
	waits  []func(context.Context, *Request)
	module string
	// nextHook is the place in the list of hooks that is being run.
	nextHook int
	// step is the part of the lookup to go on with.
	step func(*Cache, *Request) Result
	// mayWait is set while a hook that may call Wait runs.
	mayWait bool
}

// Wait pauses the request once the running hook has returned, and has the front
// end call wait away from the reader, where it may block. wait may do all that
// the hook may, with the request that it is given, which can be a Clone. It must
// bound its own time, and return soon after ctx ends. It is not called if the
// request has been denied or answered by then, or the front end has no room.
//
// Wait is for request and miss hooks. Anywhere else it reports false.
func (r *Request) Wait(wait func(ctx context.Context, req *Request)) bool {
	if r.mayWait {
		r.waits = append(r.waits, wait)
	}
	return r.mayWait
}

// Resume runs what a Paused request waits for, then goes on with its lookup from
// the next hook. It blocks, and returns any status but Paused. A front end that
// has no room for the request sets its Outcome and calls Finish instead.
func (c *Cache) Resume(ctx context.Context, req *Request) Result {
	for {
		req.mayWait = true
		for len(req.waits) > 0 && req.decision < decidedAnswer {
			wait := req.waits[0]
			req.waits = req.waits[1:]
			wait(ctx, req)
			req.credit(req.module)
		}
		req.mayWait, req.waits, req.now = false, nil, c.engine.clock.Now()
		if result := req.step(c, req); result.Status != Paused {
			return result
		}
	}
}

// runHooks runs the hooks that have not run yet, up to one that denies or answers
// the request. It reports false if one has paused it: Resume then calls step.
func (r *Request) runHooks(hooks []hook[func(*Request)], step func(*Cache, *Request) Result) (done bool) {
	for r.nextHook < len(hooks) && r.decision < decidedAnswer {
		h := hooks[r.nextHook]
		r.nextHook++
		r.mayWait = true
		h.call(r)
		r.mayWait = false
		r.credit(h.module)
		if r.waits != nil && r.decision < decidedAnswer && r.ruling != Denied {
			r.module, r.step = h.module, step
			return false
		}
		r.waits = nil
	}
	r.nextHook = 0
	return true
}

// maxJoins is how many shared fetches a request waits for before it fetches alone.
const maxJoins = 3

// Await sees a request through the shared fetches that it joins. While the status
// is Join it calls join, which waits for the fill and reports whether that settled
// the request. If not, the request is looked up again, at last Alone. Await
// returns the last result; its status is Join only if join settled the request.
func (c *Cache) Await(req *Request, result Result, join func(Result) (settled bool)) Result {
	for joins := 1; result.Status == Join && !join(result); joins++ {
		req.Alone = req.Alone || joins == maxJoins
		result = c.Retry(req)
	}
	return result
}

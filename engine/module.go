package engine

import "context"

// ModuleSpec declares a module. Its address is its identity: a running module
// is kept, with all that it has learnt, for as long as lineups name the same spec.
type ModuleSpec struct {
	Name string
	Help string
	// Home lists the protocols that it acts on unless the "protocols" option says
	// otherwise. If it is empty, there is no such option and it acts on all.
	Home    []string
	Options Options
	// Check, if set, judges settings as a whole.
	Check func(Settings) error
	// Probe, if set, says why a server cannot start with the settings just now, such as
	// a file that another process holds. running is nil unless the module runs already.
	// A config that is only checked is not probed.
	Probe func(running Module, settings Settings) error
	// Needs, if set, names the modules to load along with it.
	Needs     func(Settings) []string
	Functions []Function
	// New starts the module; Configure follows. It is nil for a name that only
	// holds a place in the list.
	New func(*Engine) Module
}

// Function is something that scripts and pages can ask of a running module.
type Function struct {
	Name string
	Help string
	Call func(module Module, args []Value) (Value, error)
}

// Module is a running module. The engine calls these methods one at a time and
// holds the lock of EditModules meanwhile. Requests under way may still reach
// the hooks of a module that has been reconfigured or closed.
type Module interface {
	// Configure applies settings that are new and have been checked.
	Configure(Settings)
	// Hooks is asked, after each change to any module, for each cache it acts on.
	Hooks(*Cache) Hooks
	Close()
}

// Vote is a module's say on admitting a request. Any Reject keeps it out;
// otherwise any Accept lets it in; otherwise the cache's Admission decides.
type Vote struct {
	accept bool
	reject Reason
}

// Abstain leaves the matter to others.
func Abstain() Vote { return Vote{} }

// Accept admits the request unless another module rejects it.
func Accept() Vote { return Vote{accept: true} }

// Reject serves the request from the origin without storing the response.
func Reject(why Reason) Vote { return Vote{reject: why} }

// EvictReason says why an entry left the cache.
type EvictReason uint8

// The reasons for leaving.
const (
	EvictedForRoom EvictReason = iota
	EvictedExpired
	EvictedPurged
	EvictedReplaced
	evictReasonCount
)

func (r EvictReason) String() string { return [...]string{"size", "expired", "purged", "replaced"}[r] }

// Hooks are the points at which a module acts; it leaves the others nil. They
// run concurrently, in the order of the lineup, with no store lock held.
type Hooks struct {
	// Request sees every request first. It may Bypass, Deny, Answer, Split or Wait.
	Request func(req *Request)
	// Hit sees a request that an entry answers. It may still Deny, Answer or
	// Bypass, unless the request joined a fetch: then it is called from Finish.
	Hit func(req *Request, entry *Entry)
	// Miss sees a request that no entry answers and no fetch is under way for.
	// It may Wait.
	Miss func(req *Request)
	// Admit is asked after Miss. A Renewal is admitted unless a module rejects it.
	Admit func(req *Request) Vote
	// Fetched sees the origin's response before anything is decided about it. Its
	// changes are stored.
	Fetched func(req *Request, res Response)
	// Store sees the response to an admitted request before it is stored.
	Store func(req *Request, draft *Draft)
	// Failure hears that the origin failed an admitted request.
	Failure func(req *Request, err error)
	// Response sees each answer on its way to one client. Its changes are never stored.
	Response func(req *Request, res Response)
	// Finish sees every request last.
	Finish func(req *Request)
	// Evict is called from a queue, some time after the entry has left.
	Evict func(entry *Entry, reason EvictReason)
	// Demand hears that a client was answered from a repeatable entry, or caused
	// it to be stored: at most once a second for each entry, so it costs a hot
	// key nothing. An entry that has just been read from the Tier may come without its body.
	Demand func(entry *Entry, now Instant)

	// Purge hears of a purge that has been carried out. Its error reaches the caller.
	Purge func(purge Purge) error
	// Borrow may supply the response from a second tier. It may block.
	Borrow func(ctx context.Context, req *Request, fill *Fill) (Draft, bool)
	// Settled hears that a fill has ended, in whatever way.
	Settled func(fill *Fill)

	// Tier stands behind the cache's memory. The first in the lineup is used.
	Tier Tier
	// Persist says whether an entry may be written to the tier. It is asked when the
	// entry is stored, and on each hit until every module has agreed.
	Persist func(req *Request, entry *Entry) bool

	// Routes is given the cache's routes, now and whenever they change, and
	// Limits may tighten its limits. Both run under the lock of EditModules.
	Routes func(routes []*Route)
	Limits func(limits *Limits)
}

// hook is one module's function for one point.
type hook[F any] struct {
	module string
	call   F
}

// chain holds the hooks of all modules on one cache. It never changes.
type chain struct {
	request, miss, finish []hook[func(*Request)]
	hit                   []hook[func(*Request, *Entry)]
	admit                 []hook[func(*Request) Vote]
	fetched, response     []hook[func(*Request, Response)]
	store                 []hook[func(*Request, *Draft)]
	failure               []hook[func(*Request, error)]
	evict                 []hook[func(*Entry, EvictReason)]
	demand                []hook[func(*Entry, Instant)]
	purge                 []hook[func(Purge) error]
	borrow                []hook[func(context.Context, *Request, *Fill) (Draft, bool)]
	settled               []hook[func(*Fill)]
	persist               []hook[func(*Request, *Entry) bool]
	tier                  Tier
	routes                []hook[func([]*Route)]
	limits                []hook[func(*Limits)]
}

func (c *chain) add(module string, h Hooks) {
	addHook(&c.request, module, h.Request, h.Request != nil)
	addHook(&c.hit, module, h.Hit, h.Hit != nil)
	addHook(&c.miss, module, h.Miss, h.Miss != nil)
	addHook(&c.admit, module, h.Admit, h.Admit != nil)
	addHook(&c.fetched, module, h.Fetched, h.Fetched != nil)
	addHook(&c.response, module, h.Response, h.Response != nil)
	addHook(&c.store, module, h.Store, h.Store != nil)
	addHook(&c.failure, module, h.Failure, h.Failure != nil)
	addHook(&c.finish, module, h.Finish, h.Finish != nil)
	addHook(&c.evict, module, h.Evict, h.Evict != nil)
	addHook(&c.demand, module, h.Demand, h.Demand != nil)
	addHook(&c.purge, module, h.Purge, h.Purge != nil)
	addHook(&c.borrow, module, h.Borrow, h.Borrow != nil)
	addHook(&c.settled, module, h.Settled, h.Settled != nil)
	addHook(&c.persist, module, h.Persist, h.Persist != nil)
	if c.tier == nil {
		c.tier = h.Tier
	}
	addHook(&c.routes, module, h.Routes, h.Routes != nil)
	addHook(&c.limits, module, h.Limits, h.Limits != nil)
}

func addHook[F any](hooks *[]hook[F], module string, call F, present bool) {
	if present {
		*hooks = append(*hooks, hook[F]{module, call})
	}
}

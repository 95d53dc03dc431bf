// Package engine is the cache that every protocol shares. It knows no protocol:
// a front end turns bytes into a [Request] and an [Entry] back into bytes, and
// modules act through [Hooks] on the way.
//
//	request ─ lookup ─┬─ hit ─────────────────────────────────────┬─ response ─ finish
//	                  └─ miss ─ admit ─ fetch ─ fetched ─ store ──┘
//
// # One request
//
// A client asks for a page that is not cached. The front end parses the request,
// builds its key and calls [Cache.Lookup]. The request hooks run, and the store is
// searched without a lock. Nothing is found, so the miss hooks run, and then the
// admit hooks vote on whether the response should be stored. It should, so Lookup
// opens a [Fill] and returns the status [Lead].
//
// The front end now asks the origin. It shows the response to the fetched hooks,
// makes a [Draft] of it and calls [Fill.Complete]. The store hooks may change the
// draft's lifetime or refuse it; otherwise it becomes an immutable Entry. The front
// end shows the answer to the response hooks, sends it, and calls [Cache.Finish].
//
// A second client that asks during the fetch gets the status [Join], and waits for
// the same fill by way of [Cache.Await]. A third that asks afterwards gets [Hit].
//
// Lookup never blocks, because one goroutine may read for many clients. A hook that
// must wait calls [Request.Wait], and Lookup returns [Paused]. The front end then
// moves the request to a goroutine that may block and calls [Cache.Resume] there.
//
// A module may put a [Tier], such as a disk, behind memory. It is asked when memory
// has nothing, before the miss hooks, and a read that must wait pauses the request too.
//
// # Words that look alike
//
// In the order in which a request meets them:
//
//   - [Admission] belongs to a cache. It says whether a miss is stored when no module
//     has an opinion. DNS and HTTP store it; Redis waits to be invited.
//   - [Access] is what the front end allows one request before the lookup: an HTTP
//     HEAD may read the cache but not fill it.
//   - [Vote] is one module's opinion on storing the response to one miss.
//   - [Status] is the result of a lookup, and tells the front end what to do next.
//   - [Outcome] is how the request ended, for metrics and logs. A Join usually ends
//     as a hit, and a Lead as a miss, a stale answer or an error.
//   - [Reason] is a phrase that says why a request was denied or not cached.
//   - [Refusal] is a Reason and the module that gave it. cache.explain shows the last.
//
// # Locks
//
// Outermost first: Engine.mu (modules and sizes), the purge log's lock, one shard's
// lock (hash chains, expiry, ghosts, fills), and then either the eviction order's or
// one of the tag index's. A hit takes none of them, except the order's under LRU.
package engine

package upstream

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// downMemory is how long a failure says anything about the present (RFC 8767, 5).
	downMemory = 30 * time.Second
	// A server that is not the best is tried this often, to notice that it has improved.
	probeInterval = 5 * time.Second
	// Bounds of the wait for one server before the next is asked too.
	leastPatience, mostPatience = 300 * time.Millisecond, time.Second
	// rejectionPenalty sinks a server that is quick only at refusing.
	rejectionPenalty = 200 * time.Millisecond
)

// health is what has been measured of one server. It uses real time, as sockets do.
type health struct {
	requests, failures, recoveries atomic.Uint64

	mu sync.Mutex
	// roundTrip and penalty are moving averages.
	roundTrip, penalty       time.Duration
	down                     bool
	tried, replied, failedAt time.Time
	// heard is when any reply last came, usable or not, and checked when checkAlive last asked for one.
	heard, checked time.Time
}

// noteReply reports whether the server was down until now.
func (h *health) noteReply(took time.Duration, useful bool) (recovered bool) {
	const smoothing = 4
	var penalty time.Duration
	if !useful {
		h.failures.Add(1)
		penalty = rejectionPenalty
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.replied.IsZero() {
		h.roundTrip = took
	}
	h.roundTrip += (took - h.roundTrip) / smoothing
	h.penalty += (penalty - h.penalty) / 2
	recovered, h.down, h.replied = h.down, false, time.Now()
	h.heard = h.replied
	if recovered {
		h.recoveries.Add(1)
	}
	return recovered
}

func (h *health) noteHeard() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.heard = time.Now()
}

// inDoubt is true of a server that is thought to be up, but has been silent since asked.
func (h *health) inDoubt(asked time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return !h.down && !h.heard.After(asked)
}

// claimCheck is true for one caller a second, while the server is in doubt.
func (h *health) claimCheck(asked, now time.Time) bool {
	if !h.inDoubt(asked) {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	due := now.Sub(h.checked) >= time.Second
	if due {
		h.checked = now
	}
	return due
}

// noteSilence reports whether the server was up until now. One that has replied
// to something else meanwhile stays up: the trouble is with that one name.
func (h *health) noteSilence(asked time.Time) (wentDown bool) {
	h.failures.Add(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.heard.After(asked) {
		return false
	}
	wentDown, h.down, h.failedAt = !h.down, true, time.Now()
	return wentDown
}

// noteOvertaken records that a server asked later replied first.
func (h *health) noteOvertaken(waited time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.penalty = max(h.penalty, waited)
}

func (h *health) knownDown(now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.down && now.Sub(h.failedAt) < downMemory
}

// cost orders servers. One that has never been asked costs nothing.
func (h *health) cost() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.down {
		return time.Hour
	}
	return h.roundTrip + h.penalty
}

// costInOrder is cost for an ordered group, where only being down counts.
func (h *health) costInOrder() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.down {
		return time.Hour
	}
	return 0
}

func (h *health) patience() time.Duration {
	h.mu.Lock()
	defer h.mu.Unlock()
	return min(max(4*h.roundTrip, leastPatience), mostPatience)
}

func (h *health) noteRequest(now time.Time) {
	h.requests.Add(1)
	h.mu.Lock()
	defer h.mu.Unlock()
	h.tried = now
}

// claimProbe is true for one caller in each interval in which the server sat idle.
func (h *health) claimProbe(now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := !h.tried.IsZero() && now.Sub(h.tried) >= probeInterval
	if due {
		h.tried = now
	}
	return due
}

func (s *server) status() engine.Upstream {
	h := &s.health
	status := engine.Upstream{Address: s.target.String(), Requests: h.requests.Load(), Failures: h.failures.Load()}
	status.Role = s.target.transport()
	h.mu.Lock()
	defer h.mu.Unlock()
	status.Healthy, status.RoundTrip = !h.down, h.roundTrip
	return status
}

package vm

import "time"

// The lock is a mutex with a timeout. Whoever is running may take it ahead of
// those who sleep: handing it over in turn would cost each hook a context switch.

// spins covers most holders, who leave within a microsecond or two.
const spins = 2000

// Lock waits for the State.
func (s *State) Lock() {
	if !s.spin(s.now()) {
		s.await(nil)
	}
}

// LockWithin waits for the State for at most wait, and says how long it did. It
// does not wait at all for a holder that has already had it for that long.
func (s *State) LockWithin(wait time.Duration) (waited time.Duration, ok bool) {
	start := s.now()
	if s.spin(start) {
		return 0, true
	}
	if since := time.Duration(s.lockedAt.Load()); since != 0 && start-since >= wait {
		return 0, false
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	ok = s.await(timer.C)
	return s.now() - start, ok
}

func (s *State) spin(now time.Duration) bool {
	for range spins {
		if s.lockedAt.Load() == 0 && s.lockedAt.CompareAndSwap(0, int64(now)) {
			return true
		}
	}
	return false
}

func (s *State) await(timeout <-chan time.Time) bool {
	s.waiters.Add(1)
	defer s.waiters.Add(-1)
	for !s.spin(s.now()) {
		select {
		case <-s.wake:
		case <-timeout:
			return s.spin(s.now()) // this goroutine may only have been waiting for a core
		}
	}
	return true
}

// Postponed returns a function that asks for apply to run before the lock is next released. A loop
// that changes a large table of rules then pays for putting it in force only once.
func (s *State) Postponed(apply func()) (ask func()) {
	asked := false
	run := func() {
		asked = false
		apply()
	}
	return func() {
		if !asked {
			asked, s.postponed = true, append(s.postponed, run)
		}
	}
}

// Flush runs what has been postponed, for a bound function whose result depends on it.
func (s *State) Flush() {
	for len(s.postponed) > 0 {
		run := s.postponed[0]
		s.postponed = s.postponed[1:]
		run()
	}
}

// Unlock releases the State.
func (s *State) Unlock() {
	s.Flush()
	s.lockedAt.Store(0)
	if s.waiters.Load() > 0 {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

package engine

import "sync"

// signals wake those who wait for a fill. Most fills have no one to wake, so a fill gets
// its signals only when it is asked for them.
type signals struct {
	ready, done chan struct{}
	readyOnce   sync.Once
	progress    Progress // written before ready is closed
}

func newSignals() *signals { return &signals{ready: make(chan struct{}), done: make(chan struct{})} }

func (s *signals) share(progress Progress) {
	s.readyOnce.Do(func() {
		s.progress = progress
		close(s.ready)
	})
}

func (s *signals) end() *signals {
	close(s.done)
	s.share(nil)
	return s
}

func (f *Fill) ownSignals() *signals {
	if f.signals.Load() == nil {
		f.signals.CompareAndSwap(nil, newSignals())
	}
	return f.signals.Load()
}

// signalEnd publishes the fill's result. Whoever first asks later finds signals that have been given.
func (f *Fill) signalEnd() {
	if !f.signals.CompareAndSwap(nil, f.cache.endedSignals) {
		f.signals.Load().end()
	}
}

// Done is closed when the fill has ended.
func (f *Fill) Done() <-chan struct{} { return f.ownSignals().done }

// Ready is closed when the leader has called Share, or the fill has ended.
func (f *Fill) Ready() <-chan struct{} { return f.ownSignals().ready }

// Share lets those who joined read the response while it arrives.
func (f *Fill) Share(progress Progress) { f.ownSignals().share(progress) }

// Progress returns, after Ready, what the leader shared, or nil.
func (f *Fill) Progress() Progress { return f.ownSignals().progress }

package engine

import "sync"

// workQueue hands items, in order, to a bounded number of background workers,
// which exist only while there is work.
type workQueue[T any] struct {
	engine               *Engine
	capacity, maxWorkers int
	handle               func(T)

	mu      sync.Mutex
	items   []T
	workers int
}

// push reports false if the queue is full.
func (q *workQueue[T]) push(item T) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.items) >= q.capacity {
		return false
	}
	q.items = append(q.items, item)
	if q.workers < q.maxWorkers {
		q.workers++
		q.engine.spawn(q.work)
	}
	return true
}

func (q *workQueue[T]) work() {
	for {
		item, ok := q.pop()
		if !ok {
			return
		}
		q.handle(item)
	}
}

// pop retires the calling worker if it has nothing to give it.
func (q *workQueue[T]) pop() (item T, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.items) == 0 || q.engine.background.Err() != nil {
		q.workers--
		return item, false
	}
	item, q.items[0] = q.items[0], item
	q.items = q.items[1:]
	return item, true
}

func (q *workQueue[T]) length() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.items)
}

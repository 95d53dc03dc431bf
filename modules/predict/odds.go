package predict

const (
	// priorWeight is how many observed trials a guess is worth.
	priorWeight = 16
	// longestMemory is the number of trials at which older ones start to count for half.
	longestMemory = 512
)

// odds is how often one kind of prediction has come true. Demand is seen whether or not anything was fetched for it,
// so learning the odds costs the origin nothing.
type odds struct{ trials, successes float32 }

func (o *odds) try() {
	if o.trials++; o.trials > longestMemory {
		o.trials, o.successes = o.trials/2, o.successes/2
	}
}

// succeed follows try, at once or later.
func (o *odds) succeed() { o.successes = min(o.successes+1, o.trials) }

func (o *odds) chance(guess float64) float64 {
	return (float64(o.successes) + priorWeight*guess) / (float64(o.trials) + priorWeight)
}

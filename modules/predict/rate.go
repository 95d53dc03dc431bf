package predict

const (
	// priorWeight is how many observed trials a guess is worth.
	priorWeight = 16
	// Past maxTrials both counts are halved, so that a rate follows changes in the traffic.
	maxTrials = 512
)

// successRate is how often one kind of prediction has come true. A trial is a prediction that is checked against later
// requests. It needs no fetch, so measuring costs the origin nothing.
type successRate struct{ trials, successes float32 }

// try counts a trial as it starts. Until succeed is called it stands as a failure, so open trials make the rate
// cautious.
func (s *successRate) try() {
	if s.trials++; s.trials > maxTrials {
		s.trials, s.successes = s.trials/2, s.successes/2
	}
}

// succeed turns an earlier trial into a success.
func (s *successRate) succeed() { s.successes = min(s.successes+1, s.trials) }

// cancel takes back a trial that turned out to prove nothing.
func (s *successRate) cancel() { s.trials = max(s.trials-1, s.successes) }

// chance blends the measured rate with a guess, which matters only while there are few trials.
func (s *successRate) chance(guess float64) float64 {
	return (float64(s.successes) + priorWeight*guess) / (float64(s.trials) + priorWeight)
}

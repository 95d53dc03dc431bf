package segments

import (
	"cmp"
	"slices"
)

const (
	// MostReads is where the count of an object's reads stops.
	MostReads = 15
	// copyShare is how many new bytes pay for one that a second chance copies. It keeps the bytes
	// written within 1.1 of those stored.
	copyShare = 12
)

// SegmentSize returns the size at which a log of limit bytes starts another segment. A small log
// has 32 segments and a large one 1,024, since each is an open file.
func SegmentSize(limit int64) int64 { return min(max(min(limit/32, 32<<20), limit/1024), 1<<30) }

// Largest returns the size of the largest record of a log of limit bytes.
func Largest(limit int64) int64 { return min(limit/8, 1<<30) }

// Cost returns the bytes that a record takes on disk.
func Cost(r *Record) int64 {
	cost := int64(headerSize + listingSize + len(r.Head) + len(r.Body))
	for _, m := range r.Markers {
		cost += int64(headerSize + listingSize + 2*len(m.Text))
	}
	return cost
}

// Candidate is an object of the oldest segment that has been read.
type Candidate struct {
	ID    uint64
	Size  int64
	Reads uint8
}

// Allowance is what second chances may still write.
type Allowance struct{ earned int64 }

// Earn notes new bytes in a log of limit bytes.
func (a *Allowance) Earn(bytes, limit int64) { a.earned = min(a.earned+bytes, limit) }

// Choose returns the most read candidates that the allowance and room cover, and spends it on them.
func (a *Allowance) Choose(candidates []Candidate, room int64) (chosen []Candidate) {
	slices.SortStableFunc(candidates, func(x, y Candidate) int { return cmp.Compare(y.Reads, x.Reads) })
	for _, c := range candidates {
		if c.Size <= min(room, a.earned/copyShare) {
			chosen, room, a.earned = append(chosen, c), room-c.Size, a.earned-c.Size*copyShare
		}
	}
	return chosen
}

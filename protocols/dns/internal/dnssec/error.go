// Package dnssec checks signatures, keys and proofs of non-existence (RFC 4033 to
// 4035, 5155 and 6840). It works on records as they were sent, and asks nobody:
// the resolver fetches the chain of trust and brings each link here.
package dnssec

import (
	"errors"
	"fmt"
)

// Error says why data is bogus.
type Error struct {
	// Code is the extended error of RFC 8914.
	Code   uint16
	Reason string
}

func (e *Error) Error() string { return e.Reason }

// Bogus returns an Error.
func Bogus(code uint16, format string, args ...any) error {
	return &Error{Code: code, Reason: fmt.Sprintf(format, args...)}
}

// ErrBudget ends a request that has cost too much. It says nothing of the data at hand.
var ErrBudget = errors.New("validating the answer takes too much work")

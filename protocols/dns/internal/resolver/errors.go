package resolver

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// ErrNoOther is a Forwarder's answer once each of its upstreams has been asked.
var ErrNoOther = errors.New("there is no other upstream")

// limitError ends a request that has used up one of its limits.
type limitError string

func (e limitError) Error() string { return string(e) }

const (
	errTooManyQueries limitError = "the name takes too many queries to resolve"
	errTooManyLookups limitError = "the name takes too many lookups of name servers to resolve"
	errTooManyAliases limitError = "a chain of CNAMEs loops or is too long"
	errSentinel       limitError = "the root key sentinel asks for a failure"
)

var errOutOfTime = errors.New("the time for the request is over")

// unreachableError says that none of a zone's servers gave a usable reply.
type unreachableError struct {
	zone wire.Name
	last error
}

func (e *unreachableError) Error() string {
	return fmt.Sprintf("no server of %s answers: %v", e.zone, e.last)
}

// chainError is a failure to get a zone's keys, which another server of the data cannot mend.
type chainError struct{ cause error }

func (e *chainError) Error() string { return e.cause.Error() }
func (e *chainError) Unwrap() error { return e.cause }

func is[E error](err error) bool {
	_, found := errors.AsType[E](err)
	return found
}

// endsRequest reports whether no other way may be tried after the error.
func (t *task) endsRequest(err error) bool {
	return errors.Is(err, errTooManyQueries) || errors.Is(err, errOutOfTime) || errors.Is(err, dnssec.ErrBudget) || t.ctx.Err() != nil
}

// Explain returns the extended error for one of the resolver's failures, or none for any other.
func Explain(err error) wire.ExtendedError {
	if bogus, ok := errors.AsType[*dnssec.Error](err); ok {
		return wire.Extended(bogus.Code)
	}
	switch {
	case errors.Is(err, dnssec.ErrBudget):
		return wire.Extended(dns.ExtendedErrorCodeDNSBogus)
	case is[limitError](err):
		return wire.Extended(dns.ExtendedErrorCodeOther)
	case is[*unreachableError](err), errors.Is(err, errOutOfTime):
		return wire.Extended(dns.ExtendedErrorCodeNoReachableAuthority)
	}
	return 0
}

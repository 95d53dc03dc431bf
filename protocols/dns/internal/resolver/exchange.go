package resolver

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"os"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

var (
	// errAgain says that the server has not failed yet, but must be asked in another way.
	errAgain = errors.New("the question must be put differently")
	// errNoRoute says that this machine cannot send there at all, as when it has no IPv6.
	errNoRoute = errors.New("there is no route to it")
	errSilent  = errors.New("no reply in time")
)

// exchange sends one query. If that fails, it leaves on c how to ask next, or that c is done.
func (t *task) exchange(c *candidate, zone, name wire.Name, rtype uint16) (reply *packet.Message, err error) {
	e := Exchange{Server: c.address, TCP: c.tcp || t.tuning&policy.OverTCP != 0, Source: t.settings.Upstream.SourceIPv6}
	if c.address.Addr().Is4() {
		e.Source = t.settings.Upstream.SourceIPv4
	}
	udpSize := t.settings.Upstream.UDPSize
	if c.quirks.noEDNS || t.tuning&policy.NoEDNS != 0 {
		udpSize = 0
	}
	e.Query = newQuery(name, rtype, udpSize, !c.quirks.lowerCase && t.tuning&policy.No0x20 == 0)
	began, timeout := time.Now(), c.timeout
	if e.TCP {
		timeout = max(3*timeout, time.Second)
		t.counters.overTCP.Add(1)
	}
	if e.Deadline = began.Add(timeout); e.Deadline.After(t.deadline) {
		e.Deadline = t.deadline
	}
	c.again, c.triedTCP = false, c.triedTCP || e.TCP
	packed, err := t.settings.Network.Exchange(t.ctx, e)
	took := time.Since(began)
	if err == nil {
		t.counters.queries.Add(1)
		reply, err = t.received(c, &e, packed, udpSize > 0, took)
	} else {
		err = t.failed(c, &e, err)
	}
	if t.Trace != nil {
		t.Trace.exchange(describeServer(&e), zone, name, rtype, took, reply, err)
	}
	return reply, err
}

// newQuery has a random id and, with mixCase, letters of random case, which a forger must guess too.
func newQuery(name wire.Name, rtype uint16, udpSize int, mixCase bool) []byte {
	query := wire.Question{Name: name, Type: rtype, Class: dns.ClassINET, DO: true}.Message(udpSize, 0)
	var random [2 + (wire.MaxName+7)/8]byte
	_, _ = rand.Read(random[:2+(len(name)+7)/8]) // never fails
	copy(query, random[:2])
	binary.BigEndian.PutUint16(query[2:], 0)
	for i, c := range name {
		if mixCase && c >= 'a' && c <= 'z' && random[2+i/8]>>(i%8)&1 != 0 {
			query[wire.HeaderSize+i] = c - 'a' + 'A'
		}
	}
	return query
}

// restoreCase reports whether the reply's question, if it has one, has the letter case of the
// query's. It lowers that name, or the names in records that point into it would come out mixed.
func restoreCase(reply, query []byte) (echoed bool) {
	if binary.BigEndian.Uint16(reply[4:]) == 0 {
		return true
	}
	name := reply[wire.HeaderSize:][:wire.NameLength(reply[wire.HeaderSize:])]
	echoed = bytes.HasPrefix(query[wire.HeaderSize:], name)
	lowerCase(name)
	return echoed
}

func lowerCase(name []byte) {
	for i, c := range name {
		if c >= 'A' && c <= 'Z' {
			name[i] = c - 'A' + 'a'
		}
	}
}

type retryError string

func (e retryError) Error() string      { return string(e) }
func (retryError) Is(target error) bool { return target == errAgain }

// received is given a reply whose id and question, but for its case, are right.
func (t *task) received(c *candidate, e *Exchange, packed []byte, sentEDNS bool, took time.Duration) (*packet.Message, error) {
	echoed := restoreCase(packed, e.Query)
	reply, err := packet.Unpack(packed)
	flags := wire.FlagsOf(packed)
	rejected := flags.Rcode() == dns.RcodeFormatError || flags.Rcode() == dns.RcodeNotImplemented
	var retry retryError
	switch {
	case !e.TCP && (flags&wire.TC != 0 || err != nil && !rejected):
		c.tcp, retry = true, "the reply is truncated"
	case sentEDNS && (rejected && (err != nil || !reply.EDNS) || err == nil && reply.Rcode == dns.RcodeBadVers):
		c.quirks.noEDNS, c.learnt.noEDNS, retry = true, true, "the server does not know EDNS"
	case err != nil:
	case flags&wire.TC != 0:
		err = errors.New("the reply is truncated even over TCP")
	case !e.TCP && !c.quirks.lowerCase && !echoed:
		c.quirks.lowerCase, c.learnt.lowerCase, retry = true, true, "the server changes the case of names"
	}
	if e.TCP {
		took = 0
	}
	var learnt, needless quirks
	if err == nil && retry == "" && (reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError) {
		learnt = c.learnt // only what has helped is remembered
		hadCapitals := !bytes.HasPrefix(e.Query[wire.HeaderSize:], reply.Question.Name)
		needless = quirks{noEDNS: sentEDNS && reply.EDNS, lowerCase: hadCapitals && echoed}
	}
	t.servers.noteReply(c.address, took, learnt, needless, t.host.Clock.Now())
	if c.again = retry != ""; c.again {
		return nil, retry
	}
	if c.done = err != nil; c.done {
		return nil, err
	}
	return reply, nil
}

// failed goes from UDP, twice, to TCP, and last to the plainest query there is: some
// firewalls drop what has EDNS or capitals.
func (t *task) failed(c *candidate, e *Exchange, err error) error {
	const beforeTCP, attempts = 2, 4
	if t.ctx.Err() != nil {
		return t.ctx.Err()
	}
	if errors.Is(err, errNoRoute) {
		t.queries--
	} else {
		t.counters.queries.Add(1)
	}
	if errors.Is(err, errForged) {
		c.tcp, c.again = true, true
		return retryError(err.Error())
	}
	timedOut := errors.Is(err, os.ErrDeadlineExceeded)
	if timedOut {
		t.counters.timeouts.Add(1)
		err = errSilent
	}
	if e.Deadline.Equal(t.deadline) && timedOut { // the server did not get its full time
		return errOutOfTime
	}
	if !e.TCP {
		t.servers.noteSilence(c.address, t.host.Clock.Now())
	}
	c.silences++
	c.timeout = min(2*c.timeout, longestTimeout)
	switch {
	case c.silences == attempts, !timedOut && !e.TCP, e.TCP && c.silences <= beforeTCP:
		c.done = true
	case c.silences == beforeTCP && !c.triedTCP:
		c.tcp = true
	case c.silences > beforeTCP:
		c.tcp, c.quirks = false, quirks{noEDNS: true, lowerCase: true}
	}
	return err
}

func describeServer(e *Exchange) string {
	if e.TCP {
		return hostOf(e.Server) + " over TCP"
	}
	return hostOf(e.Server)
}

package resolver

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// sentinel fails a secure answer whose name makes an untrue claim about the root keys trusted here (RFC 8509).
func (v *View) sentinel(question wire.Question, reply *packet.Message) error {
	const digits = 5
	claim, found := bytes.CutPrefix(dnssec.FirstLabel(question.Name), []byte("root-key-sentinel-"))
	point := v.trust.Closest(root())
	if !found || point == nil || question.Type != dns.TypeA && question.Type != dns.TypeAAAA || reply.Rcode == dns.RcodeYXDomain {
		return nil
	}
	number, saysTrusted := bytes.CutPrefix(claim, []byte("is-ta-"))
	if !saysTrusted {
		number, found = bytes.CutPrefix(claim, []byte("not-ta-"))
	}
	tag, err := strconv.ParseUint(string(number), 10, 16)
	if found && err == nil && len(number) == digits && saysTrusted != slices.Contains(tagsOf(point), uint16(tag)) {
		return errSentinel
	}
	return nil
}

func tagsOf(point *anchors.Point) (tags []uint16) {
	for _, d := range point.Trusted {
		tags = append(tags, d.Tag())
	}
	slices.Sort(tags)
	return slices.Compact(tags)
}

// signalKeys tells an anchor's zone which of its keys are trusted here, by asking for a name that lists them (RFC 8145, 5).
func (t *task) signalKeys(point *anchors.Point) {
	const longestLabel = 63
	label := "_ta"
	for _, tag := range tagsOf(point) {
		label += fmt.Sprintf("-%04x", tag)
	}
	name := slices.Concat(wire.Name{byte(len(label))}, wire.Name(label), point.Zone)
	if !t.settings.SignalKeys || t.Trace != nil || len(label) > longestLabel || len(name) > wire.MaxName || !t.upkeep.claimSignal(point.Zone) {
		return
	}
	view, request := t.View, Request{Forward: t.Forward, Source: t.Source, Retuning: t.Retuning}
	t.busy.Go(func() {
		_, _ = view.newTask(view.lifetime, request).query(question{name: name, rtype: dns.TypeNULL}) // the question is the message
	})
}

package resolver

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/download"
)

const (
	maxRootZone   = 32 << 20
	downloadRetry = 10 * time.Minute
)

// rootCopy is the root zone, which is asked in the place of the root's servers (RFC 8806).
type rootCopy struct {
	zone    *authority.Zone
	expires engine.Instant
	// fingerprint is that of the view which validated it.
	fingerprint uint64
}

func (t *task) localRoot() *authority.Zone {
	local := t.upkeep.root.Load()
	if local == nil || t.settings.Prefill.URL == "" || local.fingerprint != t.iterating || t.host.Clock.Now() >= local.expires {
		return nil
	}
	return local.zone
}

// prefiller keeps the copy up to date.
type prefiller struct{ file *download.File }

func (p *prefiller) refresh(ctx context.Context, v *View) time.Duration {
	settings, now := v.settings.Prefill, v.host.Clock.Wall()
	if p.file == nil {
		p.file = download.New(settings.URL, settings.Dir, settings.TLS.Config())
		age := max(now.Sub(p.file.Version.Checked), 0)
		if v.importRoot(p.file.Path, age) != nil {
			p.file.Version = download.Version{}
		} else if age < settings.Interval {
			return settings.Interval - age
		}
	}
	changed := false
	err := p.file.Update(ctx, now, func(path string) error {
		changed = true
		return v.importRoot(path, 0)
	})
	if err == nil && !changed {
		err = v.importRoot(p.file.Path, 0)
	}
	if err == nil {
		return settings.Interval
	}
	if ctx.Err() == nil {
		v.host.Log.Warn(fmt.Sprintf("prefill: the root zone could not be renewed: %v", err))
	}
	return downloadRetry
}

// importRoot uses the zone until its SOA says that a copy of that age expires, or its first signature does.
func (v *View) importRoot(path string, age time.Duration) error {
	text, err := textfile.Read(path, maxRootZone)
	if err != nil {
		return err
	}
	records, err := authority.Parse(text, ".")
	if err != nil {
		return err
	}
	zone, err := authority.NewZone(records)
	if err != nil {
		return err
	}
	if !zone.Name.IsRoot() || zone.Set(zone.Name, dns.TypeNS).Empty() {
		return errors.New("it is not the root zone")
	}
	soa := zone.Set(zone.Name, dns.TypeSOA).Records[0].Data
	lifetime := time.Duration(binary.BigEndian.Uint32(soa[len(soa)-8:]))*time.Second - age
	if point := v.trust.Closest(zone.Name); point != nil {
		left, err := validateZone(zone, point.Trusted, v.now())
		if err != nil {
			return err
		}
		lifetime = min(lifetime, time.Duration(left)*time.Second)
	}
	if lifetime <= 0 {
		return errors.New("it has expired")
	}
	v.upkeep.root.Store(&rootCopy{zone: zone, expires: v.host.Clock.Now().Add(lifetime), fingerprint: v.iterating})
	v.host.Log.Info(fmt.Sprintf("prefill: the root zone has %d records and is good for %s", len(records), lifetime.Round(time.Second)))
	return nil
}

// validateZone returns the seconds until the first signature expires. It also
// follows the NSEC chain, which shows whether the file was cut short.
func validateZone(zone *authority.Zone, trusted []dnssec.DS, now time.Time) (left uint32, err error) {
	keys, verified, err := (&dnssec.Verifier{Now: now}).VerifyKeys(zone.Set(zone.Name, dns.TypeDNSKEY), trusted)
	if err != nil {
		return 0, err
	}
	left = verified.Left
	for set := range zone.Sets {
		if verified, err = (&dnssec.Verifier{Now: now}).Verify(set, zone.Name, keys); err != nil {
			return 0, err
		}
		if next := set.Records[0].Target(); set.Type == dns.TypeNSEC && zone.Set(next, dns.TypeNSEC).Empty() {
			return 0, fmt.Errorf("it lacks %s", next)
		}
		left = min(left, verified.Left)
	}
	return left, nil
}

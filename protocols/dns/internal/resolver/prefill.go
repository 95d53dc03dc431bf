package resolver

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
)

const (
	maxRootZone     = 32 << 20
	downloadTimeout = 2 * time.Minute
	downloadRetry   = 10 * time.Minute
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

type prefiller struct{ started bool }

func (p *prefiller) refresh(ctx context.Context, v *View) time.Duration {
	settings := v.settings.Prefill
	if first := !p.started; first && settings.File != "" {
		p.started = true
		if age, err := v.loadSavedRoot(settings.File); err == nil && age < settings.Interval {
			return settings.Interval - age
		}
	}
	text, err := download(ctx, settings)
	if err == nil {
		err = v.importRoot(string(text), 0)
	}
	if err != nil {
		if ctx.Err() == nil {
			v.host.Log.Warn(fmt.Sprintf("prefill: the root zone from %s is not used: %v", settings.URL, err))
		}
		return downloadRetry
	}
	if settings.File != "" {
		if err := replaceFile(settings.File, text); err != nil {
			v.host.Log.Warn(fmt.Sprintf("prefill: the root zone could not be saved: %v", err))
		}
	}
	return settings.Interval
}

func (v *View) loadSavedRoot(path string) (age time.Duration, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, err
	}
	text, err := textfile.Read(path, maxRootZone)
	if err != nil {
		return 0, err
	}
	age = max(v.host.Clock.Wall().Sub(info.ModTime()), 0)
	return age, v.importRoot(text, age)
}

func download(ctx context.Context, settings Prefill) ([]byte, error) {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: settings.TLS.Config(), DisableKeepAlives: true}
	client := http.Client{Transport: transport, Timeout: downloadTimeout, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		const maxRedirects = 5
		if next.URL.Scheme != "https" || len(via) > maxRedirects { // delegations are not signed, so only TLS protects them
			return errors.New("it redirects too often, or away from HTTPS")
		}
		return nil
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, settings.URL, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server replied with status %d", response.StatusCode)
	}
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(response.Body), maxRootZone+1))
	if len(text) > maxRootZone {
		return nil, fmt.Errorf("it is larger than %d MB", maxRootZone>>20)
	}
	return text, err
}

// importRoot uses the zone until its SOA says that a copy of that age expires, or its first signature does.
func (v *View) importRoot(text string, age time.Duration) error {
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

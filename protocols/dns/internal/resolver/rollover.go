package resolver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
)

// followedAnchor is an anchor that follows its zone's keys, and the file that keeps it.
// The upkeep's lock guards it.
type followedAnchor struct {
	file   string
	anchor *anchors.Anchor
	// saved is the anchor as the file has it, and configured as the settings had it.
	saved, configured string
	// lifetime is that of the last good DNSKEY set.
	lifetime time.Duration
}

// currentAnchors needs the lock.
func (u *upkeep) currentAnchors(settings *Settings) (current []*anchors.Anchor) {
	followed := map[string]*followedAnchor{}
	for _, source := range settings.Anchors {
		if source.File == "" || !settings.Validate {
			current = append(current, source.Anchor)
			continue
		}
		f := u.followed[source.File]
		if f == nil || f.configured != source.Anchor.String() {
			f = u.open(source)
		}
		followed[source.File], current = f, append(current, f.anchor)
	}
	u.followed = followed
	return current
}

func (u *upkeep) open(source AnchorSource) *followedAnchor {
	f := &followedAnchor{file: source.File, anchor: source.Anchor, configured: source.Anchor.String()}
	saved, err := anchors.Read(source.File)
	switch {
	case err == nil && bytes.Equal(saved.Zone, source.Anchor.Zone):
		f.anchor, f.saved = saved, saved.String()
	case err == nil:
		err = fmt.Errorf("%s holds the keys of %s", source.File, saved.Zone)
		fallthrough
	case !errors.Is(err, fs.ErrNotExist):
		u.resolver.host.Log.Warn(fmt.Sprintf("the trust anchor of %s starts from its configured keys: %v", source.Anchor.Zone, err))
	}
	return f
}

// refresh is the active refresh of RFC 5011, 2.3.
func (f *followedAnchor) refresh(ctx context.Context, v *View) time.Duration {
	v.upkeep.mu.Lock()
	before, lifetime := f.anchor, f.lifetime
	v.upkeep.mu.Unlock()
	if before.Deleted() {
		return 0
	}
	after := before
	err := v.fetchSet(ctx, before.Zone, dns.TypeDNSKEY, func(set dnssec.RRset) error {
		observed, lasts, err := v.settings.Rollover.Observe(after, set, &dnssec.Verifier{Now: v.now()})
		if after = observed; err == nil {
			lifetime = lasts
		}
		return err
	})
	if ctx.Err() != nil {
		return 0
	}
	if err != nil && !errors.Is(err, errUnrouted) {
		v.host.Log.Warn(fmt.Sprintf("the trust anchor of %s could not be refreshed: %v", before.Zone, err))
	}
	f.adopt(v, after, lifetime, err == nil || after.String() != before.String())
	logChanges(v, before, after)
	if after.String() != before.String() {
		v.host.Changed()
	}
	return v.settings.Rollover.Interval(lifetime, err != nil)
}

// adopt saves the anchor before it is used, so that a crash cannot bring a revoked key back.
func (f *followedAnchor) adopt(v *View, anchor *anchors.Anchor, lifetime time.Duration, save bool) {
	v.upkeep.mu.Lock()
	defer v.upkeep.mu.Unlock()
	if text := anchor.String(); save && text != f.saved {
		if err := replaceFile(f.file, []byte(text)); err != nil {
			v.host.Log.Error(fmt.Sprintf("the trust anchor of %s could not be saved, so a restart will lose its state: %v", anchor.Zone, err))
		} else {
			f.saved = text
		}
	}
	f.anchor, f.lifetime = anchor, lifetime
}

func logChanges(v *View, before, after *anchors.Anchor) {
	for _, e := range after.Entries {
		if !slices.ContainsFunc(before.Entries, func(old anchors.Entry) bool { return old.DS.Tag() == e.DS.Tag() && old.State == e.State }) {
			v.host.Log.Info(fmt.Sprintf("key %d of the trust anchor of %s is now %s", e.DS.Tag(), after.Zone, e.State))
		}
	}
	if after.Deleted() {
		v.host.Log.Error(fmt.Sprintf("%s has revoked all its trusted keys, so it is no longer a trust anchor", after.Zone))
	}
}

// replaceFile leaves the old content or the new, whenever the machine stops. It keeps a link a link.
func replaceFile(path string, content []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_ = file.Chmod(0o644) // the keys are public; not every system has modes
	_, err = file.Write(content)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err = os.Rename(file.Name(), path); err != nil {
		return err
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // not every system can
		_ = dir.Close()
	}
	return nil
}

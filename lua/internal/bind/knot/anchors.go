package knot

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func anchorOptions() engine.Options {
	return engine.Options{
		{Name: "hold_down_time", Type: engine.DurationOption, Default: engine.Text("30d"), Help: "How long a zone must publish a new key before it is trusted."},
		{Name: "refresh_time", Type: engine.DurationOption, Default: engine.Number(0), Help: "How often a zone is asked for its keys; 0 is half their TTL, from an hour to 15 days."},
		{Name: "keep_removed", Default: engine.Number(0), Help: "How many removed keys stay listed in an anchor's file."},
		{Name: "override_time", Default: engine.Number(0), Max: math.MaxUint32, Help: "Judges signatures as if Hearth had started at this Unix time; 0 is the real time."},
	}
}

func (b *binding) bindTrustAnchors() {
	if b.builtInRoot = true; b.rt.Host.RunDir != "" {
		b.settings.Anchors[0].File = filepath.Join(b.rt.Host.RunDir, "root.keys")
	}
	o := b.rt.GuardedObject("trust_anchors", "The keys from which DNSSEC validation starts.")
	o.Function("add", "(records)", "Trusts the DS or DNSKEY records of one zone, and turns validation on.", b.addAnchor)
	o.Function("add_file", "(path, readonly)", "The same for a file, which then follows the zone's keys (RFC 5011) unless readonly.", b.addAnchorFile)
	o.Function("config", "(path, readonly)", "An older name for trust_anchors.add_file.", b.addAnchorFile)
	o.Function("remove", "(zone)", "Removes a zone's anchor, and returns whether there was one. With none left, nothing is validated.",
		b.validation.function("trust_anchors.remove", b.removeAnchor))
	o.Function("set_insecure", "(zones)", "Lists the zones that are not validated, in place of any listed before.",
		b.validation.function("trust_anchors.set_insecure", b.setInsecure))
	o.Function("summary", "()", "Describes the anchors and the state of each key.", func(L *glua.LState) int {
		return core.Results(L, glua.LString(b.summariseAnchors()))
	})
	settings := o.Settings(anchorOptions(), func(s engine.Settings) error {
		rollover := &b.settings.Rollover
		rollover.HoldDown, rollover.Refresh, rollover.KeepRemoved = s.Duration("hold_down_time"), s.Duration("refresh_time"), int(s.Int("keep_removed"))
		if rollover.Refresh > 0 {
			rollover.Refresh = max(rollover.Refresh, time.Second)
		}
		b.settings.OverrideTime = s.Int("override_time")
		b.dns.Changed()
		return nil
	})
	update := b.declareSwitch("ta_update", "Lets trust anchors follow their zones' keys (RFC 5011).", &b.validation, &b.settings.UpdateAnchors)
	for _, option := range anchorOptions() {
		get := func(L *glua.LState) glua.LValue {
			return core.FromValue(L, settings.Options.Show(settings.Settings).Get(option.Name))
		}
		change := b.rt.VM.L.NewFunction(b.validation.function("trust_anchors."+option.Name, func(L *glua.LState) int {
			value := L.Get(1)
			if value == glua.LNil { // Knot's way to write the default
				value = core.FromValue(L, option.Default)
			}
			settings.Set(L, option.Name, value)
			return 0
		}))
		set := func(L *glua.LState, value glua.LValue) { core.CallOne(L, change, value) }
		if o.OptionProperty(option, get, set); option.Name != "override_time" {
			update.Property(option.Name, "The same as trust_anchors."+option.Name+".", get, set)
		}
	}
	o.Set = func(L *glua.LState, key, value glua.LValue) bool {
		switch name := key.String(); {
		case (name == "file" || name == "keyfile_default") && value != glua.LNil:
			core.CallOne(L, L.GetField(o.Table, "add_file"), value)
		case name == "keyfile_default":
			core.CallOne(L, L.GetField(o.Table, "remove"), glua.LString("."))
		case name == "negative":
			core.CallOne(L, L.GetField(o.Table, "set_insecure"), value)
		default:
			b.rt.Warn(L, "trust_anchors.%s has no effect: there is no such setting", name)
		}
		return true
	}
	b.bindValidatorModules()
}

func (b *binding) bindValidatorModules() {
	b.declareSwitch("ta_sentinel", "Lets clients ask which root keys are trusted (RFC 8509).", &b.validation, &b.settings.Sentinel)
	b.declareSwitch("ta_signal_query", "Tells an anchor's zone which of its keys are trusted (RFC 8145).", &b.validation, &b.settings.SignalKeys)
	b.declareSwitch("detect_time_skew", "Warns at start-up if the root's signatures show the clock to be wrong.", &b.validation, &b.settings.DetectSkew)
	log := b.declareSwitch("bogus_log", "Logs each answer that fails validation.", &b.validation, &b.settings.LogBogus)
	log.Function("frequent", "()", "Lists the names that have failed, each with type and count, the most frequent first.", func(L *glua.LState) int {
		var list []engine.Value
		if b.dns.Server != nil {
			for _, f := range b.dns.Server.ValidationFailures() {
				list = append(list, engine.Record(core.Field("name", engine.Text(f.Name)), core.Field("type", engine.Text(f.Type)), core.Field("count", engine.Number(f.Count))))
			}
		}
		return core.Results(L, core.FromValue(L, engine.List(list...)))
	})

	// Loading it switches nothing on, since configs that forward list it too.
	o := b.rt.NewObject("validate", "Knot's validator: unloading it turns validation off.")
	o.Function("config", "(...)", "Takes no options.", func(*glua.LState) int { return 0 })
	b.tolerateSettings(o, "validate")
	unloaded := false
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: "validate"}, Table: o.Table, Anchor: true,
		Start: func(L *glua.LState) error {
			if unloaded {
				unloaded = false
				b.setSwitch(L, "validate", true)
			}
			b.validation.needed(L, "module validate")
			return nil
		},
		Dismiss: func(L *glua.LState) {
			unloaded, b.waivesValidation = unloaded || b.dns.Validate, true
			b.setSwitch(L, "validate", false)
		},
	})
}

func (b *binding) anchorOf(zone wire.Name) int {
	return slices.IndexFunc(b.settings.Anchors, func(s dns.AnchorSource) bool { return bytes.Equal(s.Anchor.Zone, zone) })
}

// trust replaces the zone's anchor. The lists are copied, since the server reads the old ones.
func (b *binding) trust(L *glua.LState, caller string, source dns.AnchorSource) int {
	zone := source.Anchor.Zone
	switch {
	case slices.ContainsFunc(b.settings.Insecure, func(n wire.Name) bool { return bytes.Equal(n, zone) }):
		core.Raisef(L, "%s: %s is among the zones of trust_anchors.set_insecure", caller, zone)
	case source.Anchor.Deleted():
		b.rt.Warn(L, "%s: every key of %s is revoked, so it is no trust anchor", caller, zone)
	case !source.Anchor.Usable():
		b.rt.Warn(L, "%s: %s has no trusted key of a supported algorithm and digest, so all names under it will fail", caller, zone)
	}
	b.forgetAnchor(zone)
	b.settings.Anchors = append(slices.Clip(b.settings.Anchors), source)
	b.setSwitch(L, "validate", true)
	b.dns.Changed()
	return core.Results(L, glua.LTrue)
}

func (b *binding) forgetAnchor(zone wire.Name) (found bool) {
	i := b.anchorOf(zone)
	if i >= 0 {
		b.settings.Anchors, b.builtInRoot = slices.Delete(slices.Clone(b.settings.Anchors), i, i+1), b.builtInRoot && !zone.IsRoot()
	}
	return i >= 0
}

func (b *binding) addAnchor(L *glua.LState) int {
	anchor, err := dns.ParseTrustAnchor(L.CheckString(1))
	if err != nil {
		core.Raisef(L, "trust_anchors.add: the text is no trust anchor: %w", err)
	}
	if i := b.anchorOf(anchor.Zone); i >= 0 && (!anchor.Zone.IsRoot() || !b.builtInRoot) {
		if file := b.settings.Anchors[i].File; file != "" {
			core.Raisef(L, "trust_anchors.add: the anchor of %s follows its zone in %s; remove it first", anchor.Zone, file)
		}
		b.rt.Warn(L, "trust_anchors.add replaces the earlier anchor of %s; give several keys as lines of one text", anchor.Zone)
	}
	return b.trust(L, "trust_anchors.add", dns.AnchorSource{Anchor: anchor})
}

func (b *binding) addAnchorFile(L *glua.LState) int {
	path, readonly := b.rt.VM.Resolve(L.CheckString(1)), glua.LVAsBool(L.Get(2))
	anchor, err := dns.ReadTrustAnchor(path)
	if errors.Is(err, fs.ErrNotExist) && !readonly {
		if _, err = os.Stat(filepath.Dir(path)); err == nil {
			anchor = dns.DefaultConfig().Resolver.Anchors[0].Anchor
			b.rt.Log.Info(path + " does not exist yet, and starts from the root's built-in keys")
		}
	}
	if err != nil {
		core.Raisef(L, "trust_anchors.add_file: %w", err)
	}
	if readonly {
		path = ""
	}
	return b.trust(L, "trust_anchors.add_file", dns.AnchorSource{Anchor: anchor, File: path})
}

func (b *binding) removeAnchor(L *glua.LState) int {
	zone := binddns.CheckName(L, "trust_anchors.remove", L.Get(1))
	found := b.forgetAnchor(zone)
	b.waivesValidation = b.waivesValidation || zone.IsRoot()
	b.dns.Changed()
	return core.Results(L, glua.LBool(found))
}

func (b *binding) setInsecure(L *glua.LState) int {
	var zones []wire.Name
	for _, item := range core.CheckOption(L, engine.Option{Name: "trust_anchors.set_insecure: the zones", Type: engine.ListOption}, L.Get(1)).Items() {
		zone := binddns.CheckName(L, "trust_anchors.set_insecure", glua.LString(item.Text()))
		if zones = append(zones, zone); b.anchorOf(zone) >= 0 {
			core.Raisef(L, "trust_anchors.set_insecure: %s has a trust anchor; use trust_anchors.remove", zone)
		}
	}
	b.settings.Insecure = zones
	b.dns.Changed()
	return core.Results(L, glua.LTrue)
}

func (b *binding) summariseAnchors() string {
	var text strings.Builder
	var current []*dns.TrustAnchor
	for _, source := range b.settings.Anchors {
		current = append(current, source.Anchor)
	}
	if b.rt.Live() && b.dns.Server != nil && !b.rt.Host.Offline {
		current = b.dns.Server.Anchors()
	}
	for _, anchor := range current {
		text.WriteString(anchor.String())
	}
	for _, zone := range b.settings.Insecure {
		fmt.Fprintf(&text, "%s is a negative trust anchor\n", zone)
	}
	if !b.dns.Validates() {
		text.WriteString("DNSSEC validation is off\n")
	}
	return text.String()
}

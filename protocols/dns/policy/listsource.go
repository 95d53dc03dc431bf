package policy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/download"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// After a failed download, the next one follows a pause that doubles between these bounds.
const firstRetry, lastRetry = 5 * time.Second, time.Hour

// listContent is what a list's file says. It never changes once it is in use.
type listContent struct {
	names Names
	// overrides are a blocklist's tables for the kinds from listform.Except on.
	overrides [3]nameTable
	// blocks counts the items that are not exceptions.
	blocks int
}

// listSource keeps the content of a policy zone or a blocklist up to date.
type listSource struct {
	// kind is the rule's name in Lua, and name its path, or its URL without secrets.
	kind, name string
	// path is the file or, with download set, the copy that is kept.
	path     string
	download *download.File
	refresh  time.Duration
	read     func(path string) (*listContent, []string, error)

	content atomic.Pointer[listContent]
	// failing is set while the content is older than it should be.
	failing atomic.Bool
	// loaded is the file as it was before it was last read.
	loaded os.FileInfo
	// wanted ends when nothing refers to the rule any more, as after policy.del.
	// So that it can, neither the source nor read may refer to the rule.
	wanted context.Context
}

// newListSource returns the source of a rule, which is watched only while the rule is in use.
func newListSource[R any](rule *R, kind, path string) *listSource {
	wanted, cancel := context.WithCancel(context.Background())
	runtime.AddCleanup(rule, func(cancel context.CancelFunc) { cancel() }, cancel)
	return &listSource{kind: kind, name: path, path: path, wanted: wanted}
}

// targetRule is a list. Unlike other rules, it also applies to the targets of an upstream's CNAMEs.
type targetRule interface {
	source() *listSource
	// listsTarget reports whether the list has an action for a target that the name asked for has led to.
	listsTarget(target *Query, asked wire.Name) bool
}

func (s *listSource) source() *listSource { return s }

// load is the first reading, which accepts a list with no names.
func (s *listSource) load() (warnings []string, err error) {
	s.loaded, _ = os.Stat(s.path) // reading it gives the same error
	content, warnings, err := s.read(s.path)
	if err == nil {
		if s.content.Store(content); content.blocks == 0 && warnings == nil {
			warnings = []string{s.name + " has no entries"}
		}
	}
	return warnings, err
}

// Inherit gives a list that has no names those of the same list in the policy that
// is being replaced, so that a reload does not undo what Watch guards against. It reports whether it did.
func (s *listSource) Inherit(earlier *Policy) bool {
	empty := s.content.Load()
	for _, entry := range earlier.prepared.lists {
		old := entry.rule.(targetRule).source()
		if content := *old.content.Load(); empty.blocks == 0 && content.blocks > 0 && old.kind == s.kind && old.path == s.path {
			// The first actions are the rule's own, and the others come from the file.
			own := empty.names.actions
			content.names.actions = slices.Concat(own, content.names.actions[min(len(own), len(content.names.actions)):])
			s.content.Store(&content)
			s.failing.Store(true)
			return true
		}
	}
	return false
}

// reload replaces the content, but never by nothing: that is what a failed download leaves.
func (s *listSource) reload(path string, log *slog.Logger) error {
	content, warnings, err := s.read(path)
	if err == nil && content.blocks == 0 {
		err = errors.New("the new list has no entries")
	}
	if err != nil {
		return err
	}
	for _, warning := range warnings {
		log.Warn(warning)
	}
	s.content.Store(content)
	log.Info(fmt.Sprintf("%s reloaded %s: %d names", s.kind, s.name, content.names.table.count))
	return nil
}

func (s *listSource) report(err error, log *slog.Logger) {
	if s.failing.Store(err != nil); err == nil {
		return
	}
	if s.content.Load().blocks == 0 {
		log.Warn(fmt.Sprintf("%s has no rules from %s yet: %v", s.kind, s.name, err))
	} else {
		log.Warn(fmt.Sprintf("%s keeps its rules from %s: %v", s.kind, s.name, err))
	}
}

// Watch follows the list until ctx ends or the rule is dropped. It reads a file again whenever that has
// changed and then held still for an interval, and a URL whenever it is due.
// If that fails or gives no names, the rules in force stay.
func (s *listSource) Watch(ctx context.Context, interval time.Duration, log *slog.Logger) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.wanted, cancel)()
	if s.download != nil {
		s.watchURL(ctx, log)
		return
	}
	// A file that could not be opened is tried until it can be, since chmod and chown do not show as a change.
	for previous, unopened := s.loaded, false; sleep(ctx, interval); {
		current, _ := os.Stat(s.path) // nil while it is missing
		settled, changed := sameFile(current, previous), !sameFile(current, s.loaded)
		if previous = current; !settled || !changed && !unopened {
			continue
		}
		s.loaded = current
		err := s.reload(s.path, log)
		failure, isPathError := errors.AsType[*os.PathError](err)
		if unopened = isPathError && failure.Op == "open"; changed || !unopened {
			s.report(err, log)
		}
	}
}

func (s *listSource) watchURL(ctx context.Context, log *slog.Logger) {
	// A copy that was checked in the future, by a wrong clock, is due within one period all the same.
	wait, retry := min(s.refresh-time.Since(s.download.Version.Checked), s.refresh), firstRetry
	if s.download.Version.Checked.IsZero() {
		wait = 0
	}
	for sleep(ctx, wait) {
		err := s.download.Update(ctx, time.Now(), func(path string) error { return s.reload(path, log) })
		if ctx.Err() != nil {
			return
		}
		if s.report(err, log); err == nil {
			wait, retry = s.refresh, firstRetry
		} else {
			wait, retry = min(retry, s.refresh), min(2*retry, lastRetry)
		}
	}
}

// sleep reports false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	}
	return ctx.Err() == nil
}

func sameFile(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

// Lists returns how many names the blocklists and policy zones of a prepared policy
// hold, and how many of those lists failed their last update.
func (p *Policy) Lists() (names, failing int) {
	seen := map[*listSource]bool{}
	for _, entry := range p.prepared.lists {
		if s := entry.rule.(targetRule).source(); !seen[s] {
			if seen[s], names = true, names+s.content.Load().names.table.count; s.failing.Load() {
				failing++
			}
		}
	}
	return names, failing
}

// Name returns the list's path, or its URL without credentials and query.
func (s *listSource) Name() string { return s.name }

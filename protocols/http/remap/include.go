package remap

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// Limits of .include, for one file with all that it leads to.
const (
	maxIncludeDepth = 16
	maxIncluded     = 10000
)

// inclusions is shared by the Readers of one file and of those that it includes.
type inclusions struct {
	// open holds the files that are being read, outermost first.
	open  []os.FileInfo
	count int
}

func (r Reader) readDirective(words []word) error {
	first := words[0]
	switch name := strings.ToLower(first.text); {
	case strings.HasSuffix(name, "filter") || strings.HasSuffix(name, "flt"):
		return first.errorf("there are no named filters; put the @action, @method and @src_ip of %s on each rule", first.text)
	case name != ".include":
		return first.errorf("unknown directive %s; the only one is .include", engine.Text(first.text))
	case len(words) == 1:
		return first.errorf(".include needs a file or a folder")
	}
	for _, w := range words[1:] {
		if err := r.include(strings.Trim(w.text, `"`), true); err != nil {
			return w.errorf(".include: %w", err)
		}
	}
	return nil
}

// include reads a file or, if it was named, the files of a folder in the order of their names.
func (r Reader) include(name string, named bool) error {
	path := name
	if !filepath.IsAbs(path) {
		path = filepath.Join(cmp.Or(r.Dir, "."), path)
	}
	info, err := os.Stat(path)
	state := r.inclusions
	switch {
	case err != nil:
		return err
	case info.IsDir() && named:
		return r.includeFolder(name, path)
	case info.IsDir():
		return nil
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a plain file", name)
	case slices.ContainsFunc(state.open, func(open os.FileInfo) bool { return os.SameFile(open, info) }):
		return fmt.Errorf("%s includes itself", name)
	case len(state.open) >= maxIncludeDepth || state.count >= maxIncluded:
		return fmt.Errorf("at most %d files may be included, %d deep", maxIncluded, maxIncludeDepth)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	state.open, state.count = append(state.open, info), state.count+1
	defer func() { state.open = state.open[:len(state.open)-1] }()
	return r.Read(name, file)
}

func (r Reader) includeFolder(name, path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		// Editors leave hidden files and backups, whose rules would clash with the real ones.
		if base := entry.Name(); err == nil && !strings.HasPrefix(base, ".") && !strings.HasSuffix(base, "~") {
			err = r.include(filepath.Join(name, base), false)
		}
	}
	return err
}

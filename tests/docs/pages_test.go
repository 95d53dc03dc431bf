// Package docs_test runs the Lua in README.md and docs/, and follows their links.
package docs_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// page is a Markdown file, named from the top of the checkout.
type page struct {
	name   string
	prose  []string
	blocks []block
}

// block is fenced code.
type block struct {
	line           int
	language, text string
	// file is the name that the sentence before it ends in, as in "Save this as `list.txt`:".
	file string
}

func readPages(t *testing.T) []page {
	t.Helper()
	root := os.DirFS(harness.Root(t))
	var pages []page
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if filepath.Ext(name) != ".md" || name != "README.md" && !strings.HasPrefix(name, "docs/") {
			return nil
		}
		text, err := fs.ReadFile(root, name)
		pages = append(pages, parsePage(name, string(text)))
		return err
	})
	if err != nil || len(pages) == 0 {
		t.Fatalf("found %d pages: %v", len(pages), err)
	}
	return pages
}

func parsePage(name, text string) page {
	namesFile := regexp.MustCompile("`([\\w./-]+\\.\\w+)`:$")
	p := page{name: name}
	var open *block
	for i, line := range strings.Split(text, "\n") {
		language, isFence := strings.CutPrefix(strings.TrimSpace(line), "```")
		switch {
		case isFence && open == nil:
			open = &block{line: i + 1, language: language}
			if match := namesFile.FindStringSubmatch(strings.Join(p.prose[max(len(p.prose)-1, 0):], "")); match != nil {
				open.file = match[1]
			}
		case isFence:
			p.blocks, p.prose, open = append(p.blocks, *open), append(p.prose, "(code)"), nil
		case open != nil:
			open.text += line + "\n"
		case line != "":
			p.prose = append(p.prose, line)
		}
	}
	return p
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages := readPages(t)
	anchors := map[string]bool{}
	punctuation := regexp.MustCompile(`[^\pL\d _-]`)
	for _, p := range pages {
		for _, line := range p.prose {
			if strings.HasPrefix(line, "#") {
				title := punctuation.ReplaceAllString(strings.ToLower(strings.TrimLeft(line, "# ")), "")
				anchors[filepath.FromSlash(p.name)+"#"+strings.ReplaceAll(title, " ", "-")] = true
			}
		}
	}
	code, link := regexp.MustCompile("`[^`]*`"), regexp.MustCompile(`\]\(([^):\s]+)\)`)
	for _, p := range pages {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(strings.Join(p.prose, "\n"), ""), -1) {
			file, anchor, hasAnchor := strings.Cut(match[1], "#")
			target := filepath.Join(filepath.Dir(p.name), file)
			if file == "" {
				target = filepath.FromSlash(p.name)
			}
			if _, err := os.Stat(filepath.Join(harness.Root(t), target)); err != nil || hasAnchor && !anchors[target+"#"+anchor] {
				t.Errorf("%s links to %s, which does not exist", p.name, match[1])
			}
		}
	}
}

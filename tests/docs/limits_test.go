package docs_test

import (
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// A row of docs/limits.md that names a setting begins its second cell with that setting's default.
func TestLimitsFollowTheDeclarations(t *testing.T) {
	t.Parallel()
	defaults := declaredSettings(t)
	row := regexp.MustCompile("^\\|[^|]+\\| ([^|]+) \\| `([\\w.]+)(?:\\(\\))?`(?: of `([\\w.]+)`)? \\|")
	var section string
	compared := 0
	for _, p := range readPages(t) {
		for _, line := range p.prose {
			if title, isTitle := strings.CutPrefix(line, "## "); isTitle {
				section, _, _ = strings.Cut(strings.TrimPrefix(title, "`"), "`")
			}
			cells := row.FindStringSubmatch(line)
			if p.name != "docs/limits.md" || cells == nil {
				continue
			}
			stated, isAmount := amount(cells[1])
			for _, name := range []string{cells[2], cells[3] + ": " + cells[2], section + "." + cells[2]} {
				if declared, ok := amount(strings.Trim(defaults[name], "'")); ok && isAmount {
					compared++
					if stated != declared {
						t.Errorf("docs/limits.md gives %s as %s, but its default is %s", name, cells[1], defaults[name])
					}
				}
			}
		}
	}
	if compared < 25 {
		t.Errorf("only %d rows of docs/limits.md could be compared with a setting", compared)
	}
}

// amount reads the count, size or time that the text begins with, in bytes or milliseconds.
func amount(text string) (float64, bool) {
	match := regexp.MustCompile(`^(\d[\d,.]*) ?(\w*)`).FindStringSubmatch(text)
	if match == nil {
		return 0, false
	}
	number, err := strconv.ParseFloat(strings.ReplaceAll(match[1], ",", ""), 64)
	unit := map[string]float64{"": 1, "kB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30, "ms": 1, "s": 1e3, "m": 60e3, "min": 60e3, "h": 3600e3}[match[2]]
	return number * unit, err == nil && unit != 0
}

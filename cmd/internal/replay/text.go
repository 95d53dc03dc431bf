package replay

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// measure is one row of the comparison.
type measure struct {
	label string
	value func(Figures) float64
	// isRatio measures change by percentage points; the others by percent.
	isRatio bool
	// optional measures are left out when they are 0 everywhere.
	optional bool
}

func measures() []measure {
	count := func(label string, optional bool, read func(Figures) int64) measure {
		return measure{label: label, optional: optional, value: func(f Figures) float64 { return float64(read(f)) }}
	}
	return []measure{
		count("hits", false, func(f Figures) int64 { return f.Hits }),
		count("of those, from the disk", true, func(f Figures) int64 { return f.DiskHits }),
		count("misses", false, func(f Figures) int64 { return f.Misses }),
		count("of those, bypassed", true, func(f Figures) int64 { return f.Bypassed }),
		count("answered or denied", true, func(f Figures) int64 { return f.Answered }),
		{label: "hit ratio", isRatio: true, value: func(f Figures) float64 { return f.HitRatio }},
		{label: "byte hit ratio", isRatio: true, optional: true, value: func(f Figures) float64 { return ratio(f.HitBytes, f.Bytes) }},
		count("origin fetches", false, func(f Figures) int64 { return f.OriginFetches }),
		count("prefetches", true, func(f Figures) int64 { return f.Prefetches }),
		count("prefetches used", true, func(f Figures) int64 { return f.PrefetchesUsed }),
		count("misses on a late prefetch", true, func(f Figures) int64 { return f.PrefetchesLate }),
		count("stores", false, func(f Figures) int64 { return f.Stores }),
		count("evictions", true, func(f Figures) int64 { return f.Evictions }),
		count("bytes written to the disk", true, func(f Figures) int64 { return f.DiskBytesWritten }),
	}
}

func (m measure) format(f Figures) string {
	if m.isRatio {
		return fmt.Sprintf("%.1f%%", 100*m.value(f))
	}
	return grouped(int64(m.value(f)))
}

func (m measure) change(plain, f Figures) string {
	switch before, after := m.value(plain), m.value(f); {
	case before == after:
	case m.isRatio:
		return fmt.Sprintf("%+.1f points", 100*(after-before))
	case before != 0:
		return fmt.Sprintf("%+.1f%%", 100*(after/before-1))
	}
	return ""
}

// grouped writes a count with commas.
func grouped(n int64) string {
	text := strconv.FormatInt(n, 10)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// comparison is the config beside the plain cache, under a row of headings.
func (r *Report) comparison() [][]string {
	rows := [][]string{{"", "plain cache", "this config", "change"}}
	for _, m := range measures() {
		if !m.optional || m.value(r.Plain.Figures) != 0 || m.value(r.Figures) != 0 {
			rows = append(rows, []string{m.label, m.format(r.Plain.Figures), m.format(r.Figures), m.change(r.Plain.Figures, r.Figures)})
		}
	}
	return rows
}

// sweepTable has a row for each variant, under a row of headings, or is nil.
func (r *Report) sweepTable() [][]string {
	if len(r.Sweep) == 0 {
		return nil
	}
	rows := [][]string{{"", "hit ratio", "byte hit ratio", "misses", "vs plain", "origin fetches", "vs plain", "prefetches", "used", "stores"}}
	for _, v := range r.Sweep {
		rows = append(rows, []string{
			v.Settings.String(), fmt.Sprintf("%.1f%%", 100*v.HitRatio), fmt.Sprintf("%.1f%%", 100*v.ByteHitRatio),
			grouped(v.Misses), measure{value: func(f Figures) float64 { return float64(f.Misses) }}.change(r.Plain.Figures, v.Figures),
			grouped(v.OriginFetches), measure{value: func(f Figures) float64 { return float64(f.OriginFetches) }}.change(r.Plain.Figures, v.Figures),
			grouped(v.Prefetches), grouped(v.PrefetchesUsed), grouped(v.Stores),
		})
	}
	if slices.ContainsFunc(r.Sweep, func(v Result) bool { return v.DiskBytesWritten > 0 }) {
		rows[0] = append(rows[0], "bytes written")
		for i, v := range r.Sweep {
			rows[i+1] = append(rows[i+1], grouped(v.DiskBytesWritten))
		}
	}
	return rows
}

func (r *Report) headline() string {
	text := fmt.Sprintf("%s %s requests", grouped(r.Requests), strings.ToUpper(r.Protocol))
	if !r.Start.IsZero() {
		text += " over " + span(time.Duration(r.Seconds*float64(time.Second)))
	}
	return text + " (format: " + r.Log.Format + ")"
}

// statements says, as a label and a text each, what the figures depend on.
func (s Setup) statements() [][2]string {
	ttl, size := "none: nothing expires", grouped(s.Bytes)+" bytes"
	if s.TTL != nil {
		ttl = strconv.FormatFloat(*s.TTL, 'f', -1, 64) + " s, assumed for every response"
	}
	if s.Entries > 0 {
		size = grouped(int64(s.Entries)) + " entries"
	}
	return [][2]string{
		{"Config", cmp.Or(s.Config, "built-in")},
		{"Modules", cmp.Or(strings.Join(s.Modules, "\n"), "none")},
		{"TTL", ttl},
		{"Latency", strconv.FormatFloat(s.Latency, 'f', -1, 64) + " ms for a prefetch to land"},
		{"Cache", size},
	}
}

func span(d time.Duration) string {
	amount, unit := d.Hours()/24, "days"
	switch {
	case d < 2*time.Minute:
		amount, unit = d.Seconds(), "s"
	case d < 2*time.Hour:
		amount, unit = d.Minutes(), "min"
	case d < 48*time.Hour:
		amount, unit = d.Hours(), "h"
	}
	return strings.TrimSuffix(fmt.Sprintf("%.1f", amount), ".0") + " " + unit
}

// Remarks are the notes and the lines that were skipped or could not be read, one to a string.
func (r *Report) Remarks() []string {
	remarks := append([]string{}, r.Notes...)
	if n := r.Log.Skipped; n > 0 {
		remarks = append(remarks, fmt.Sprintf("Lines with no request for a cache were skipped: %s of %s, first line %d.",
			grouped(int64(n)), grouped(int64(r.Log.Lines)), r.Log.FirstSkipped))
	}
	if n := r.Log.Unreadable; n == 1 {
		remarks = append(remarks, "1 line could not be read:")
	} else if n > 1 {
		remarks = append(remarks, grouped(int64(n))+" lines could not be read:")
	}
	for _, bad := range r.Log.Examples {
		remarks = append(remarks, fmt.Sprintf("  line %d: %s: %q", bad.Number, bad.Cause, bad.Text))
	}
	if more := r.Log.Unreadable - len(r.Log.Examples); more > 0 {
		remarks = append(remarks, "  and "+grouped(int64(more))+" more")
	}
	return remarks
}

// WriteText writes the report for a terminal.
func (r *Report) WriteText(w io.Writer) error {
	var text strings.Builder
	text.WriteString(r.headline() + "\n")
	writeTable(&text, r.comparison())
	writeTable(&text, r.sweepTable())
	if remarks := r.Remarks(); len(remarks) > 0 {
		text.WriteString("\n" + strings.Join(remarks, "\n") + "\n")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// writeTable aligns the first column left and the others right.
func writeTable(text *strings.Builder, rows [][]string) {
	if rows == nil {
		return
	}
	var width int
	for _, row := range rows {
		width = max(width, len(row[0]))
	}
	var cells strings.Builder
	table := tabwriter.NewWriter(&cells, 0, 0, 3, ' ', tabwriter.AlignRight)
	for _, row := range rows {
		fmt.Fprintln(table, strings.Join(row[1:], "\t")+"\t")
	}
	_ = table.Flush() // a Builder cannot fail
	text.WriteString("\n")
	for i, line := range strings.Split(cells.String(), "\n")[:len(rows)] {
		text.WriteString(strings.TrimRight(fmt.Sprintf("%-*s%s", width, rows[i][0], line), " ") + "\n")
	}
}

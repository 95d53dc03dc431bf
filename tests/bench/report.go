//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
)

const megabyte = 1 << 20

func printPreamble(out io.Writer, l *lab, chosen []workload) {
	model := "an unknown processor"
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(cpus); match != nil {
		model = string(match[1])
	}
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	load, _ := os.ReadFile("/proc/loadavg")
	version, _ := output(exec.Command(l.binary, "version"))
	var packages []string
	for line := range strings.Lines(packageList(chosen)) {
		if words := strings.Fields(line); len(words) == 2 && words[0] != "ip" && words[0] != "taskset" {
			packages = append(packages, words[1])
		}
	}
	slices.Sort(packages)
	versions, _ := exec.Command("dpkg-query", append([]string{"-W", "-f", ", ${Package} ${source:Upstream-Version}"}, slices.Compact(packages)...)...).Output()
	fmt.Fprintf(out, "%s, %d cores, Linux %s, load average %.4s at the start.\n%s%s.\n",
		model, runtime.NumCPU(), strings.TrimSpace(string(kernel)), load, strings.TrimSpace(version), versions)
	fmt.Fprintf(out, "Medians of %d rounds of %v, with the lowest and highest in brackets. Compare figures only within a table.\n", l.rounds, l.duration)
}

// A series holds one figure for each round.
type series []float64

func (r result) series(figure func(turn) float64) (s series) {
	for _, t := range r.turns {
		s = append(s, figure(t))
	}
	return s
}

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

func (s series) spread(decimals int) string {
	return fmt.Sprintf("%.*f (%.*f–%.*f)", decimals, s.median(), decimals, slices.Min(s), decimals, slices.Max(s))
}

// paired compares two servers round by round, which cancels what a round had in common.
func paired(a, b result, compare func(a, b turn) float64) (s series) {
	for round := range a.turns {
		s = append(s, compare(a.turns[round], b.turns[round]))
	}
	return s
}

func perCPUSecond(t turn) float64 { return t.requests / t.cpuSeconds }

func speedRatio(a, b turn) float64 { return perCPUSecond(a) / perCPUSecond(b) }

func find(results []result, name string) (result, bool) {
	i := slices.IndexFunc(results, func(r result) bool { return r.name == name && r.err == nil })
	if i < 0 {
		return result{}, false
	}
	return results[i], true
}

func printResults(out io.Writer, w workload, results []result) {
	fmt.Fprintf(out, "\n### %s: %s\n", w.name, w.about)
	headings := []string{"server", "k req/CPU-s", "Hearth's ratio", "k req/s", "core busy", "p50 ms", "p99 ms", "memory MB", "to origin"}
	if w.startUp {
		headings = []string{"server", "ms", "memory MB"}
	}
	table := tabwriter.NewWriter(out, 0, 0, 1, ' ', 0)
	row := func(cells []string) { fmt.Fprintf(table, "| %s\t|\n", strings.Join(cells, "\t| ")) }
	row(headings)
	row(slices.Repeat([]string{"---"}, len(headings)))
	for _, r := range results {
		if r.err == nil {
			row(cells(w, r, results))
		}
	}
	_ = table.Flush()
	for _, note := range notes(w, results) {
		fmt.Fprintf(out, "\n%s\n", note)
	}
}

func cells(w workload, r result, all []result) []string {
	median := func(format string, figure func(turn) float64) string {
		return fmt.Sprintf(format, r.series(figure).median())
	}
	memory := median("%.0f", func(t turn) float64 { return t.memory / megabyte })
	if w.startUp {
		return []string{r.name, r.series(func(t turn) float64 { return t.startUp.Seconds() * 1000 }).spread(0), memory}
	}
	ratio := ""
	if hearth, found := find(all, "hearth"); found && r.name != hearth.name {
		ratio = paired(hearth, r, speedRatio).spread(2)
	}
	return []string{
		r.name,
		r.series(func(t turn) float64 { return perCPUSecond(t) / 1000 }).spread(1),
		ratio,
		r.series(func(t turn) float64 { return t.requests / t.seconds / 1000 }).spread(1),
		median("%.0f%%", func(t turn) float64 { return 100 * t.cpuSeconds / t.seconds }),
		median("%.2f", func(t turn) float64 { return t.p50.Seconds() * 1000 }),
		median("%.2f", func(t turn) float64 { return t.p99.Seconds() * 1000 }),
		memory,
		median("%.1f%%", func(t turn) float64 { return 100 * t.originShare }),
	}
}

func notes(w workload, results []result) (notes []string) {
	for _, r := range results {
		if r.err != nil {
			notes = append(notes, fmt.Sprintf("**Void:** %s", strings.TrimSpace(r.err.Error())))
		}
	}
	hearth, found := find(results, "hearth")
	if !found {
		return notes
	}
	if rival, found := find(results, w.rival); found {
		verdict := "met"
		if paired(hearth, rival, speedRatio).median() < w.target {
			verdict = "missed"
		}
		notes = append(notes, fmt.Sprintf("The target of %.2f times %s is %s.", w.target, rival.name, verdict))
	}
	if hooked, found := find(results, "hearth-lua"); found {
		cost := paired(hooked, hearth, func(a, b turn) float64 { return 1e6/perCPUSecond(a) - 1e6/perCPUSecond(b) })
		notes = append(notes, fmt.Sprintf("An empty Lua hook costs %s µs a request.", cost.spread(2)))
	}
	if hearth.names == manyNames {
		overhead := hearth.series(func(t turn) float64 { return (t.memory-hearth.emptyMemory)/manyNames - t.replyBytes })
		notes = append(notes, fmt.Sprintf("Each entry takes %s resident bytes beyond its %.0f-byte answer.", overhead.spread(0), hearth.turns[0].replyBytes))
	}
	return notes
}

package replay

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
)

//go:embed page.html
var pageTemplate string

// The area of a chart that its lines are drawn in.
const (
	plotLeft, plotRight = 56.0, 620.0
	plotTop, plotBottom = 10.0, 190.0
	gridSteps           = 4
)

type page struct {
	Title, Headline string
	Setup           [][2]string
	Tables          [][][]string
	Remarks         []string
	Legend          []string
	Charts          []chart
}

type chart struct {
	Title, Axis    string
	Lines          []string // SVG paths, in the order of the legend
	XTicks, YTicks []tick
}

type tick struct {
	At    float64
	Label string
}

// WriteHTML writes the report as a page that needs no other file and no script.
func (r *Report) WriteHTML(w io.Writer, title string) error {
	p := page{
		Title: title, Headline: r.headline(), Setup: r.Setup.statements(),
		Tables: [][][]string{r.comparison()}, Remarks: r.Remarks(), Legend: []string{"plain cache", "this config"},
	}
	if sweep := r.sweepTable(); sweep != nil {
		p.Tables = append(p.Tables, sweep)
	}
	for _, variant := range r.Sweep {
		p.Legend = append(p.Legend, variant.Settings.String())
	}
	per, scale := " per 1,000 requests", 1000.0
	if r.Seconds > 0 {
		per, scale = " a minute", 60
	}
	rate := func(read func(Figures) int64) func(before, after point) float64 {
		return func(before, after point) float64 {
			return scale * ratio(read(after.Figures)-read(before.Figures), after.at-before.at)
		}
	}
	p.Charts = []chart{
		r.chart("Hit ratio, percent", func(before, after point) float64 {
			if after.Requests == before.Requests {
				return math.NaN()
			}
			return 100 * ratio(after.Hits-before.Hits, after.Requests-before.Requests)
		}),
		r.chart("Misses"+per, rate(func(f Figures) int64 { return f.Misses })),
		r.chart("Origin fetches"+per, rate(func(f Figures) int64 { return f.OriginFetches })),
		r.chart("Entries in the cache", func(_, after point) float64 { return float64(after.Entries) }),
	}
	return template.Must(template.New("page").Parse(pageTemplate)).Execute(w, p)
}

// chart draws value, which is NaN where there is none, for each step of every run.
func (r *Report) chart(title string, value func(before, after point) float64) chart {
	var lines [][]float64
	var points []point // every run has its points at the same places
	var highest float64
	for _, result := range append([]Result{r.Plain, r.Result}, r.Sweep...) {
		if points = result.byCount.points; r.Seconds > 0 {
			points = result.byTime.points
		}
		values, before := make([]float64, len(points)), point{}
		for i, after := range points {
			if values[i], before = value(before, after), after; values[i] > highest {
				highest = values[i]
			}
		}
		lines = append(lines, values)
	}
	end, step := points[len(points)-1].at, roundUp(highest/gridSteps)
	c := chart{Title: title}
	for _, values := range lines {
		c.Lines = append(c.Lines, linePath(points, values, step*gridSteps))
	}
	for i := range gridSteps + 1 {
		part := float64(i) / gridSteps
		c.YTicks = append(c.YTicks, tick{plotBottom - part*(plotBottom-plotTop), axisNumber(step * float64(i))})
		c.XTicks = append(c.XTicks, tick{plotLeft + part*(plotRight-plotLeft), r.axisLabel(part * float64(end))})
	}
	if c.Axis = "requests"; r.Seconds > 0 {
		c.Axis = "time from the start of the log"
	}
	return c
}

// linePath puts each value at the middle of its step. A value between gaps is a line of no length, which shows as a dot.
func linePath(points []point, values []float64, top float64) string {
	var path strings.Builder
	var from int64
	for i, value := range values {
		x := plotLeft + (plotRight-plotLeft)*ratio(from+points[i].at, 2*points[len(points)-1].at)
		y := plotBottom - (plotBottom-plotTop)*value/top
		switch from = points[i].at; {
		case math.IsNaN(value):
		case i == 0 || math.IsNaN(values[i-1]):
			fmt.Fprintf(&path, "M%.1f %.1fh0", x, y)
		default:
			fmt.Fprintf(&path, "L%.1f %.1f", x, y)
		}
	}
	return path.String()
}

// roundUp returns the first of 1, 2, 2.5 or 5 times a power of ten that is at least n.
func roundUp(n float64) float64 {
	if n <= 0 {
		return 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(n)))
	for _, factor := range []float64{1, 2, 2.5, 5} {
		if factor*unit >= n {
			return factor * unit
		}
	}
	return 10 * unit
}

func axisNumber(n float64) string {
	switch {
	case n >= 1e6:
		return strconv.FormatFloat(n/1e6, 'g', 4, 64) + "M"
	case n >= 1e4:
		return strconv.FormatFloat(n/1e3, 'g', 4, 64) + "k"
	}
	return strconv.FormatFloat(n, 'g', 4, 64)
}

func (r *Report) axisLabel(at float64) string {
	if r.Seconds > 0 && at > 0 {
		return span(time.Duration(at * float64(time.Second)))
	}
	return axisNumber(math.Round(at))
}

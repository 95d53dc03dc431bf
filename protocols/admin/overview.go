package admin

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// overviewLifetime bounds the work that open dashboards cause, however many there are.
	overviewLifetime = 500 * time.Millisecond
	maxRows          = 50
	maxTextBytes     = 300
)

// overview is all that the dashboard shows. Its form is private to the page.
type overview struct {
	Host      string         `json:"host"`
	Uptime    float64        `json:"uptime"`
	Protocols []protocolView `json:"protocols"`
	Panels    []panel        `json:"panels"`
	Modules   []moduleView   `json:"modules"`
}

type protocolView struct {
	Name     string  `json:"name"`
	Entries  int     `json:"entries"`
	Bytes    int64   `json:"bytes"`
	Capacity int64   `json:"capacity"`
	History  []point `json:"history"`
}

type panel struct {
	Name    string           `json:"name"`
	Figures []figure         `json:"figures"`
	Columns []string         `json:"columns"`
	Rows    [][]engine.Value `json:"rows"`
	Note    string           `json:"note"`
}

type figure struct {
	Label string       `json:"label"`
	Value engine.Value `json:"value"`
}

type moduleView struct {
	Name    string       `json:"name"`
	Options []optionView `json:"options"`
}

type optionView struct {
	Name    string `json:"name"`
	Value   string `json:"value"`
	Help    string `json:"help"`
	Changed bool   `json:"changed"`
}

type latestOverview struct {
	mu       sync.Mutex
	overview overview
	expires  engine.Instant
}

func (s *Server) overview() overview {
	s.latest.mu.Lock()
	defer s.latest.mu.Unlock()
	if now := s.engine.Clock().Now(); now >= s.latest.expires {
		lineup := s.engine.Modules()
		s.latest.expires = now.Add(overviewLifetime)
		s.latest.overview = overview{
			Host: s.hostname, Uptime: now.Sub(s.started).Seconds(),
			Protocols: s.protocolViews(), Panels: s.panels(lineup), Modules: moduleViews(lineup),
		}
	}
	return s.latest.overview
}

func (s *Server) protocolViews() []protocolView {
	views := []protocolView{}
	for _, cache := range s.engine.Caches() {
		if usage := cache.Usage(); usage.Limits.Bytes > 0 || read(s.engine, cache.Name()).requests > 0 {
			views = append(views, protocolView{cache.Name(), usage.Entries, usage.Bytes, usage.Limits.Bytes, s.history.points(cache.Name())})
		}
	}
	return views
}

func (s *Server) panels(lineup *engine.Lineup) []panel {
	prefetches := modulePanel(lineup, "Prefetches", "predict", "upcoming", "Nothing is due yet.")
	prefetches.dropColumn("at") // "seconds" says the same in less room
	for _, f := range [][2]string{{"due", "queue"}, {"made", "prefetched"}, {"used", "used"}, {"wasted", "wasted"}} {
		if value, exists := s.engine.Metrics().Get("predict." + f[1]); exists {
			prefetches.Figures = append(prefetches.Figures, figure{f[0], engine.Number(value)})
		}
	}
	return slices.Concat([]panel{
		prefetches,
		modulePanel(lineup, "Hot keys", "query_cache", "hot", "No key is hot."),
		modulePanel(lineup, "Promotions", "cache_promote", "rules", "No rule has a policy."),
		tablePanel("Upstreams", upstreamRecords(s.engine), "None is in use."),
	}, s.blockedPanels(), diskPanels(s.engine.Metrics()), resolverPanels(s.engine.Metrics()), waitingPanels(s.engine.Metrics()), s.commandPanels())
}

func (p *panel) dropColumn(name string) {
	if i := slices.Index(p.Columns, name); i >= 0 {
		p.Columns = slices.Delete(p.Columns, i, i+1)
		for r, row := range p.Rows {
			p.Rows[r] = slices.Delete(row, i, i+1)
		}
	}
}

// modulePanel shows the list that a module's function returns.
func modulePanel(lineup *engine.Lineup, title, module, function, whenEmpty string) panel {
	slot, loaded := lineup.Slot(module)
	if !loaded {
		return panel{Name: title, Note: "The " + module + " module is not loaded."}
	}
	i := slices.IndexFunc(slot.Spec.Functions, func(f engine.Function) bool { return f.Name == function })
	if i < 0 {
		return panel{Name: title, Note: fmt.Sprintf("The %s module has no function %s.", module, function)}
	}
	list, err := slot.Spec.Functions[i].Call(slot.Module, []engine.Value{engine.Number(maxRows + 1)})
	if err != nil {
		return panel{Name: title, Note: err.Error()}
	}
	return tablePanel(title, list.Items(), whenEmpty)
}

// tablePanel makes a row of each record, and a column of each field.
func tablePanel(title string, records []engine.Value, whenEmpty string) panel {
	p := panel{Name: title}
	switch {
	case len(records) == 0:
		p.Note = whenEmpty
	case len(records) > maxRows:
		records, p.Note = records[:maxRows], fmt.Sprintf("Only the first %d are shown.", maxRows)
	}
	for _, record := range records {
		for _, field := range record.Fields() {
			if !slices.Contains(p.Columns, field.Name) {
				p.Columns = append(p.Columns, field.Name)
			}
		}
	}
	for _, record := range records {
		row := make([]engine.Value, len(p.Columns))
		for i, column := range p.Columns {
			if row[i] = record.Get(column); row[i].Kind() == engine.TextValue {
				row[i] = engine.Text(legible(row[i].Text()))
			}
		}
		p.Rows = append(p.Rows, row)
	}
	return p
}

// legible shortens clients' text, and spells out bytes that would be invisible or would reorder their neighbours.
func legible(text string) string {
	if len(text) > maxTextBytes {
		text = strings.ToValidUTF8(text[:maxTextBytes], "") + "…"
	}
	quoted := fmt.Sprintf("%q", text)
	return strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(quoted[1 : len(quoted)-1])
}

// upstreamRecords lists those that are down first.
func upstreamRecords(e *engine.Engine) []engine.Value {
	var down, up []engine.Value
	for _, u := range upstreams(e) {
		list, state := &up, "up"
		if !u.Healthy {
			list, state = &down, "down"
		}
		*list = append(*list, engine.Record(
			engine.Field{Name: "address", Value: engine.Text(u.Address)},
			engine.Field{Name: "protocol", Value: engine.Text(strings.TrimSpace(u.protocol + " " + u.Role))},
			engine.Field{Name: "state", Value: engine.Text(state)},
			engine.Field{Name: "rtt (ms)", Value: engine.Number(u.RoundTrip.Seconds() * 1000)},
			engine.Field{Name: "requests", Value: engine.Number(u.Requests)},
			engine.Field{Name: "failures", Value: engine.Number(u.Failures)},
		))
	}
	return append(down, up...)
}

func moduleViews(lineup *engine.Lineup) []moduleView {
	views := []moduleView{}
	for _, slot := range lineup.Slots() {
		if slot.Module == nil {
			continue
		}
		view := moduleView{Name: slot.Spec.Name, Options: []optionView{}}
		for _, field := range slot.Options.Show(slot.Settings).Fields() {
			option, _ := slot.Options.Find(field.Name)
			shown := field.Value
			if shown.Kind() == engine.NumberValue && shown.Number() < 1 {
				shown = engine.Number(rounded(shown.Number()))
			}
			view.Options = append(view.Options, optionView{field.Name, legible(shown.String()), option.Help, !field.Value.Equal(option.Default)})
		}
		views = append(views, view)
	}
	return views
}

package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"github.com/hearthcache/hearth/engine"
)

// PushOptions declares the settings of SetPush.
func PushOptions() engine.Options {
	return engine.Options{
		{
			Name: "url", Type: engine.TextOption, Secret: true, Check: checkPushURL,
			Help: "Where to POST the metrics, as gzipped Prometheus text. A user and password in it are sent as basic authentication.",
		},
		{
			Name: "interval", Type: engine.DurationOption, Unit: time.Second, Default: engine.Text("10s"), Min: 0.1, Max: 3600,
			Help: "The time between pushes.",
		},
		{Name: "labels", Type: engine.TableOption, Check: checkPushLabels, Help: "Labels to add to every series, such as { instance = 'cache1' }."},
	}
}

func checkPushURL(value engine.Value) error {
	// The parser's own error would repeat the password.
	if target, err := url.Parse(value.Text()); err != nil || target.Host == "" || target.Scheme != "http" && target.Scheme != "https" {
		return errors.New("it must be a URL that starts with http:// or https://")
	}
	return nil
}

func checkPushLabels(labels engine.Value) error {
	valid := regexp.MustCompile(`^[A-Za-z]\w*$`)
	// Dashboards depend on these, so they are not renamed as a script's labels are.
	taken := []string{"protocol", "outcome", "reason", "address", "class", "command", "id", "name", "le", "quantile", "url", "version", "vmrange"}
	for _, label := range labels.Fields() {
		switch kind := label.Value.Kind(); {
		case !valid.MatchString(label.Name):
			return fmt.Errorf("%s is not a label's name: use letters, digits and underscores", engine.Text(label.Name))
		case slices.Contains(taken, label.Name):
			return fmt.Errorf("the label %s is on some series already; choose another name", engine.Text(label.Name))
		case kind != engine.TextValue && kind != engine.NumberValue:
			return fmt.Errorf("the label %s must be a string, not %s", label.Name, label.Value)
		}
	}
	return nil
}

// pusher sends the metrics to a collector.
type pusher struct {
	mu       sync.Mutex
	settings engine.Settings
	cancel   context.CancelFunc
	running  sync.WaitGroup
}

// SetPush starts, changes or, given no url, ends the pushing of metrics. The
// settings are those of PushOptions. The same settings again leave its timing alone.
func (s *Server) SetPush(settings engine.Settings) error {
	p := &s.pusher
	p.mu.Lock()
	defer p.mu.Unlock()
	if settings.Equal(p.settings) {
		return nil
	}
	if p.cancel != nil {
		p.cancel()
		p.running.Wait()
	}
	if p.settings, p.cancel = settings, nil; !settings.Given("url") {
		return nil
	}
	var labels string
	var names []string
	for _, label := range settings.Value("labels").Fields() {
		text := label.Value.Text()
		if label.Value.Kind() == engine.NumberValue {
			text = label.Value.String()
		}
		labels, names = withLabel(labels, label.Name, text), append(names, label.Name)
	}
	var ctx context.Context
	ctx, p.cancel = context.WithCancel(context.Background())
	return newMetricSet(s.engine, names...).InitPushWithOptions(ctx, settings.Text("url"), settings.Duration("interval"), &metrics.PushOptions{
		Method: http.MethodPost, ExtraLabels: labels, WaitGroup: &p.running, LogErr: s.pushFailureLogger(),
	})
}

// pushFailureLogger logs once a minute at most. metrics_push_errors_total counts every failure.
func (s *Server) pushFailureLogger() func(string, ...any) {
	const longestCause = 300 // it quotes the collector's whole reply
	var quietUntil engine.Instant
	return func(format string, args ...any) {
		if now := s.engine.Clock().Now(); now >= quietUntil {
			quietUntil = now.Add(time.Minute)
			cause := strings.TrimPrefix(fmt.Sprintf(format, args...), "metrics: push: ")
			s.engine.Log().Warn("cannot push the metrics", "cause", cause[:min(len(cause), longestCause)])
		}
	}
}

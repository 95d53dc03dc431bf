package dashboard

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func readMonitoring(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(harness.Root(t), "examples", "monitoring", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// grafanaAsRules turns each query of the dashboard into a rule, so that promtool parses it.
func grafanaAsRules(t *testing.T) string {
	t.Helper()
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err := json.Unmarshal([]byte(readMonitoring(t, "grafana.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatalf("%d panels: %v", len(dashboard.Panels), err)
	}
	rules := "groups:\n- name: grafana\n  rules:\n"
	for p, panel := range dashboard.Panels {
		for q, target := range panel.Targets {
			rules += fmt.Sprintf("  - { record: panel_%d_%d, expr: %q } # %s\n",
				p, q, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"), target.LegendFormat)
		}
	}
	return rules
}

func promtool(t *testing.T, files map[string]string, command, file string) {
	t.Helper()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, files)
	if result := harness.Tool(t, "promtool", command, "rules", filepath.Join(dir, file)); result.Code != 0 {
		t.Errorf("promtool on %s:\n%s", file, result.Output())
	}
}

func TestMonitoringExamplesNameRealMetrics(t *testing.T) {
	t.Parallel()
	cert := harness.NewCert(t, "127.0.0.1")
	s := start(t, fmt.Sprintf(`net.tls(%q, %q) net.listen('127.0.0.1', %d, { kind = 'tls' })
		modules = { disk_cache = { path = %q, size = 100 * MB }, shared_cache = { address = '%s' } }`,
		cert.CertFile, cert.KeyFile, harness.Port(t), harness.TempDir(t), harness.StartRedis(t).Addr))
	s.traffic()
	page := harness.Curl(t, s.url+"/metrics").Body
	files := map[string]string{"alerts.yml": readMonitoring(t, "alerts.yml"), "grafana.yml": grafanaAsRules(t)}
	for file, rules := range files {
		promtool(t, files, "check", file)
		for _, rule := range regexp.MustCompile(`- alert:|- \{ record:`).Split(rules, -1)[1:] {
			expectSeries(t, page, rule)
		}
	}
}

// expectSeries wants each metric of a rule on the page, with each label that the rule groups by, selects or shows.
func expectSeries(t *testing.T, page, rule string) {
	t.Helper()
	var wanted []string
	for _, use := range regexp.MustCompile(`by \(([\w, ]+)\)|\{\{(\w+)\}\}|\$labels\.(\w+)`).FindAllStringSubmatch(rule, -1) {
		for label := range strings.SplitSeq(use[1]+use[2]+use[3], ", ") {
			wanted = append(wanted, label+`="`)
		}
	}
	for _, selector := range regexp.MustCompile(`(\w+)=~?\\?"([\w|]+)`).FindAllStringSubmatch(rule, -1) {
		for value := range strings.SplitSeq(selector[2], "|") {
			wanted = append(wanted, fmt.Sprintf("%s=%q", selector[1], value))
		}
	}
	// Prometheus adds these.
	wanted = slices.DeleteFunc(wanted, func(label string) bool { return label == `instance="` || label == `job="hearth"` })
	for _, name := range regexp.MustCompile(`\b(?:hearth|process)_[a-z]\w+`).FindAllString(rule, -1) {
		series := regexp.MustCompile(`(?m)^`+name+`[ {].*`).FindAllString(page, -1)
		if len(series) == 0 {
			t.Errorf("/metrics lacks %s", name)
		}
		assert.Contains(t, strings.Join(series, "\n"), wanted...)
	}
}

func TestErrorAlertFiresForTheFailingProtocolOnly(t *testing.T) {
	t.Parallel()
	promtool(t, map[string]string{"alerts.yml": readMonitoring(t, "alerts.yml"), "test.yml": `
rule_files: [alerts.yml]
tests:
- interval: 1m
  input_series:
  - { series: 'hearth_requests_total{instance="a",protocol="dns",outcome="hit"}', values: 0+90x20 }
  - { series: 'hearth_requests_total{instance="a",protocol="dns",outcome="error"}', values: 0+10x20 }
  - { series: 'hearth_requests_total{instance="a",protocol="http",outcome="hit"}', values: 0+99x20 }
  - { series: 'hearth_requests_total{instance="a",protocol="http",outcome="error"}', values: 0+1x20 }
  alert_rule_test:
  - eval_time: 15m
    alertname: HearthErrors
    exp_alerts:
    - exp_labels: { instance: a, protocol: dns, severity: critical }
      exp_annotations: { summary: 'More than 5% of dns requests on a fail.' }
`}, "test", "test.yml")
}

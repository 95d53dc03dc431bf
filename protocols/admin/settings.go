package admin

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/hearthcache/hearth/engine"
)

const (
	moduleName       = "http"
	defaultNamespace = "hearth_"
	tlsAdvice        = "for HTTPS, use net.tls(cert, key) and give the webmgmt listener tls = true"
)

// Spec declares the module that holds the settings of webmgmt listeners, under Knot Resolver's name for it.
// The listeners work without it, on the defaults.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name: moduleName,
		Help: "Settings of the dashboard and metrics, which a listener of kind 'webmgmt' serves.",
		Options: engine.Options{
			{
				Name: "token", Type: engine.TextOption, Secret: true,
				Check: matching(`^[!-~]{8,512}$`, "it must be 8 to 512 ASCII characters, without spaces"),
				Help:  "Required of every request but /health, as a bearer token or as the password of any user.",
			},
			{
				Name: "hosts", Type: engine.ListOption, Default: engine.List(), Check: checkHosts,
				Help: "Names that requests may use beside addresses, localhost and the machine's own name; '*' allows any.",
			},
			{
				Name: "namespace", Type: engine.TextOption, Default: engine.Text(defaultNamespace),
				Check: matching(`^([A-Za-z_]\w{0,63})?$`, "it must be up to 64 letters, digits and underscores, such as 'resolver_'"),
				Help:  "The prefix of the names in /metrics.",
			},
			{
				Name: "knot_names", Type: engine.BoolOption, Default: engine.Bool(false),
				Help: "Gives the DNS counters in /metrics Knot Resolver's names, and adds its latency histogram.",
			},
			{
				Name: "pprof", Type: engine.BoolOption, Default: engine.Bool(false),
				Help: "Serves Go's profiles under /debug/pprof/, for `go tool pprof`.",
			},
			{Name: "tls", Type: engine.BoolOption, Help: "Has no effect; " + tlsAdvice + "."},
			{Name: "cert", Type: engine.TextOption, Help: "Has no effect; see tls."},
			{Name: "key", Type: engine.TextOption, Help: "Has no effect; see tls."},
			{Name: "geoip", Type: engine.TextOption, Help: "Has no effect, because the dashboard has no map."},
		},
		Check: func(settings engine.Settings) error {
			if asksForTLS(settings) && settings.Given("token") {
				return errors.New("tls, cert and key have no effect here and would not protect the token; " + tlsAdvice)
			}
			return nil
		},
		New: func(*engine.Engine) engine.Module { return module{} },
	}
}

func asksForTLS(settings engine.Settings) bool {
	return settings.Bool("tls") || settings.Given("cert") || settings.Given("key")
}

func matching(pattern, complaint string) func(engine.Value) error {
	valid := regexp.MustCompile(pattern)
	return func(value engine.Value) error {
		if !valid.MatchString(value.Text()) {
			return errors.New(complaint)
		}
		return nil
	}
}

func checkHosts(hosts engine.Value) error {
	valid := regexp.MustCompile(`^(\*|[\w-]+(\.[\w-]+)*\.?)$`)
	for _, host := range hosts.Items() {
		if !valid.MatchString(host.Text()) {
			return fmt.Errorf("%s is not a host name; leave out the scheme and port", host)
		}
	}
	return nil
}

// Warnings says which of the http module's settings have no effect.
func Warnings(settings engine.Settings) (warnings []string) {
	if asksForTLS(settings) {
		warnings = append(warnings, "http: tls, cert and key have no effect; "+tlsAdvice)
	}
	if settings.Given("geoip") {
		warnings = append(warnings, "http: geoip has no effect, because the dashboard has no map")
	}
	return warnings
}

// module only holds the settings. The server reads them from the running lineup.
type module struct{}

func (module) Configure(engine.Settings) {}

func (module) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks{} }

func (module) Close() {}

type settings struct {
	token, namespace string
	hosts            []string
	pprof, knotNames bool
}

func currentSettings(e *engine.Engine) settings {
	slot, loaded := e.Modules().Slot(moduleName)
	if !loaded {
		return settings{namespace: defaultNamespace}
	}
	return settings{
		token: slot.Settings.Text("token"), namespace: slot.Settings.Text("namespace"),
		hosts: slot.Settings.Texts("hosts"), pprof: slot.Settings.Bool("pprof"), knotNames: slot.Settings.Bool("knot_names"),
	}
}

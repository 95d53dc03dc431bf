package lib

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxIdleConnections = 256
	idleTimeout        = time.Minute
	maxHeaderBytes     = 64 << 10
	maxPools           = 64
)

func timeoutOption(fallback string) engine.Option {
	return engine.Option{Name: "timeout", Type: engine.DurationOption, Min: 1, Max: 600e3, Default: engine.Text(fallback), Help: "How long a call may take in all."}
}

func maxSizeOption() engine.Option {
	return engine.Option{Name: "max_size", Type: engine.SizeOption, Min: 1, Max: 256 << 20, Default: engine.Text("16 MB"), Help: "The largest reply."}
}

func authoritiesOption() engine.Option {
	return engine.Option{Name: "ca_file", Type: engine.TextOption, Help: "The certificates to trust instead of the system's."}
}

func httpOptions() engine.Options {
	return engine.Options{
		{Name: "url", Type: engine.TextOption, Help: "Starts with http:// or https://."},
		{Name: "method", Type: engine.TextOption, Help: "By default GET, or POST if there is a body."},
		{Name: "headers", Type: engine.TableOption, Secret: true, Help: "A text or a list of texts for each field's name."},
		{Name: "body", Type: engine.TextOption, Secret: true, Help: "What to send."},
		{Name: "redirects", Type: engine.IntOption, Max: 10, Default: engine.Number(0), Help: "How many redirects to follow."},
		timeoutOption("10s"), maxSizeOption(), authoritiesOption(),
	}
}

// httpClient is guarded by the Lua lock.
type httpClient struct {
	libs       *Libraries
	options    engine.Options
	transports map[string]*http.Transport // by ca_file
	headerMeta *glua.LTable
}

func httpLibrary(libs *Libraries) *core.Class {
	c := &httpClient{libs: libs, options: httpOptions(), transports: map[string]*http.Transport{}, headerMeta: HeaderMetatable(libs.VM.L)}
	const returns = "{ status: integer, headers: table<string, string>, body: string }?, string?"
	return &core.Class{
		Name: "hearth.http", Help: "An HTTP client. It waits, so it works in req:wait, in timers and on the console.",
		Members: []core.Member{{
			Name: "get", Usage: "(url, options)", Type: returns, Help: "Does what request does, with the URL given first.",
			Call: func(L *glua.LState) int {
				return c.call(L, "http.get", vm.CheckText(L, 1), libs.settings(L, "http.get", c.options, L.Get(2)))
			},
		}, {
			Name: "request", Usage: "(options)", Type: returns, Options: c.options,
			Help: "Returns { status, headers, body } for any response, or nil and why.",
			Call: func(L *glua.LState) int {
				settings := libs.settings(L, "http.request", c.options, L.Get(1))
				if settings.Text("url") == "" {
					core.Raisef(L, "http.request: url is missing")
				}
				return c.call(L, "http.request", settings.Text("url"), settings)
			},
		}},
	}
}

// HeaderMetatable lets a table of HTTP fields be read by names in any letter case.
func HeaderMetatable(L *glua.LState) *glua.LTable {
	return L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__index": func(L *glua.LState) int {
		table, name := L.CheckTable(1), L.Get(2).String()
		for key, value := table.Next(glua.LNil); key != glua.LNil; key, value = table.Next(key) {
			if strings.EqualFold(key.String(), name) {
				return core.Results(L, value)
			}
		}
		return 0
	}})
}

func (c *httpClient) call(L *glua.LState, what, target string, settings engine.Settings) int {
	header := http.Header{"User-Agent": {"hearth"}}
	for _, field := range settings.Value("headers").Fields() {
		values, err := engine.Option{Type: engine.ListOption, Secret: true}.Parse(field.Value)
		if err != nil {
			core.Raisef(L, "%s: header %s must be a string or a list of strings", what, engine.Text(field.Name))
		}
		header.Del(field.Name)
		for _, value := range values.Items() {
			header.Add(field.Name, value.Text())
		}
	}
	transport := c.transport(L, settings.Text("ca_file"))
	var response *http.Response
	var body []byte
	err := c.libs.call(L, what, settings.Duration("timeout"), func(ctx context.Context, trail string) (err error) {
		header.Add(LoopField, trail)
		response, body, err = exchange(ctx, transport, target, header, settings) //nolint:bodyclose // exchange closes it
		return err
	})
	if err != nil {
		return failure(L, err)
	}
	result, headers := L.CreateTable(0, 3), L.CreateTable(0, len(response.Header))
	for _, name := range slices.Sorted(maps.Keys(response.Header)) {
		values := response.Header[name]
		if name == "Set-Cookie" { // its values hold commas, so they cannot be joined
			headers.RawSetString(strings.ToLower(name), core.FromValue(L, engine.Texts(values...)))
		} else {
			headers.RawSetString(strings.ToLower(name), glua.LString(strings.Join(values, ", ")))
		}
	}
	headers.Metatable = c.headerMeta
	result.RawSetString("status", glua.LNumber(response.StatusCode))
	result.RawSetString("headers", headers)
	result.RawSetString("body", glua.LString(body))
	return core.Results(L, result)
}

func exchange(ctx context.Context, transport *http.Transport, target string, header http.Header, settings engine.Settings) (*http.Response, []byte, error) {
	method := strings.ToUpper(settings.Text("method"))
	if method == "" && settings.Text("body") != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, target, strings.NewReader(settings.Text("body")))
	if err != nil {
		return nil, nil, withoutURL(err)
	}
	if request.URL.Scheme != "http" && request.URL.Scheme != "https" {
		return nil, nil, errors.New("the URL must start with http:// or https://")
	}
	request.Header, request.Host = header, header.Get("Host")
	client := http.Client{Transport: transport, CheckRedirect: func(_ *http.Request, via []*http.Request) error {
		if len(via) > int(settings.Float("redirects")) {
			return http.ErrUseLastResponse
		}
		return nil
	}}
	response, err := client.Do(request)
	if err != nil {
		return nil, nil, withoutURL(err)
	}
	defer response.Body.Close()
	limit := int64(settings.Float("max_size"))
	body, err := io.ReadAll(io.LimitReader(response.Body, limit+1))
	if int64(len(body)) > limit {
		err = tooLarge(limit)
	}
	return response, body, err
}

func tooLarge(limit int64) error {
	return fmt.Errorf("the reply is larger than max_size, %d bytes", limit)
}

// withoutURL keeps the secrets of a query out of logs and refusals.
func withoutURL(err error) error {
	if outer, ok := errors.AsType[*url.Error](err); ok {
		return outer.Err
	}
	return err
}

func (c *httpClient) transport(L *glua.LState, authorities string) *http.Transport {
	if transport := c.transports[authorities]; transport != nil {
		return transport
	}
	if len(c.transports) >= maxPools {
		core.Raisef(L, "hearth.http takes at most %d different ca_file", maxPools)
	}
	transport := &http.Transport{
		DialContext: c.libs.dial, TLSClientConfig: c.libs.tlsConfig(L, authorities), ForceAttemptHTTP2: true,
		TLSHandshakeTimeout: dialTimeout, MaxIdleConns: maxIdleConnections, MaxIdleConnsPerHost: maxIdleConnections,
		IdleConnTimeout: idleTimeout, MaxResponseHeaderBytes: maxHeaderBytes,
	}
	c.transports[authorities] = transport
	c.libs.pools = append(c.libs.pools, transport.CloseIdleConnections)
	return transport
}

func (libs *Libraries) tlsConfig(L *glua.LState, authorities string) *tls.Config {
	var setup tlsclient.Setup
	if authorities != "" {
		if err := setup.Trust(libs.VM.Resolve(authorities)); err != nil {
			core.Raisef(L, "ca_file: %w", err)
		}
	}
	return setup.Config()
}

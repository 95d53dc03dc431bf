package requestlog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

// scalar is a JSON number or string, as text.
type scalar string

func (s *scalar) UnmarshalJSON(text []byte) error {
	if text[0] == '"' || string(text) == "null" {
		return json.Unmarshal(text, (*string)(s))
	}
	*s = scalar(text)
	return nil
}

// time reads a date, or a Unix time in seconds, milliseconds, microseconds or nanoseconds.
func (s scalar) time() (time.Time, error) {
	const secondsDigits = 10
	whole, fraction, _ := strings.Cut(string(s), ".")
	if !isDigits(whole) || fraction != "" && !isDigits(fraction) {
		return parseDate(string(s), time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02 15:04:05Z07:00",
			"2006/01/02 15:04:05", "02/Jan/2006:15:04:05 -0700")
	}
	if len(whole) > secondsDigits && (len(whole)-secondsDigits)%3 == 0 {
		whole, fraction = whole[:secondsDigits], whole[secondsDigits:]+fraction
	}
	return parseSeconds(whole + "." + fraction)
}

// parseJSON reads a log with an object on each line. T's method returns errForeign for the objects of other logs.
func parseJSON[T interface{ request() (Request, error) }](line string) (Request, error) {
	if line[0] != '{' {
		return Request{}, errForeign
	}
	var object T
	var wrongType *json.UnmarshalTypeError
	if err := json.Unmarshal([]byte(line), &object); err != nil && !errors.As(err, &wrongType) {
		return Request{}, fmt.Errorf("the JSON is not valid: %w", err)
	}
	// A member of the wrong type is a fault only in a request of this log. Other logs may use its name differently.
	request, err := object.request()
	if err == nil && wrongType != nil {
		err = fmt.Errorf("%s cannot be the JSON %s", wrongType.Field, wrongType.Value)
	}
	return request, err
}

// caddyLine is a line of Caddy's log, which holds its other messages as well as requests.
type caddyLine struct {
	Time    scalar `json:"ts"`
	Level   string `json:"level"`
	Logger  string `json:"logger"`
	Message string `json:"msg"`
	Request struct {
		// ClientIP allows for trusted proxies. Versions before 2.5 have only RemoteAddr.
		ClientIP   string    `json:"client_ip"`
		RemoteIP   string    `json:"remote_ip"`
		RemoteAddr string    `json:"remote_addr"`
		Method     string    `json:"method"`
		Host       string    `json:"host"`
		URI        string    `json:"uri"`
		TLS        *struct{} `json:"tls"`
	} `json:"request"`
	Size   scalar `json:"size"`
	Status scalar `json:"status"`
}

func (c caddyLine) request() (Request, error) {
	isAccess := strings.HasPrefix(c.Logger, "http.log.access") || c.Message == "handled request" || c.Message == "" && c.Request.URI != ""
	switch {
	case !isAccess && (c.Level == "" || c.Time == ""):
		return Request{}, errForeign
	case !isAccess:
		return Request{}, errNoRequest
	}
	remote, _, _ := net.SplitHostPort(c.Request.RemoteAddr) // without one, the client is unknown
	l := httpLine{
		client: cmp.Or(c.Request.ClientIP, c.Request.RemoteIP, remote), method: c.Request.Method, host: c.Request.Host,
		target: c.Request.URI, status: string(c.Status), size: cmp.Or(string(c.Size), "-"),
	}
	if l.status == "0" { // Caddy's status for a handler that wrote nothing, which the client gets as a 200
		l.status = "200"
	}
	if c.Request.TLS != nil {
		l.scheme = "https"
	}
	var err error
	if l.at, err = c.Time.time(); err != nil {
		return Request{}, err
	}
	return l.request()
}

// adGuardLine is a line of AdGuard Home's querylog.json.
type adGuardLine struct {
	Time   scalar `json:"T"`
	Name   string `json:"QH"`
	Type   string `json:"QT"`
	Client string `json:"IP"`
	Result struct {
		IsFiltered bool `json:"IsFiltered"`
	} `json:"Result"`
}

func (a adGuardLine) request() (request Request, err error) {
	if a.Type == "" {
		return request, errForeign
	}
	if a.Result.IsFiltered { // a blocked query never reaches a cache
		return request, errNoRequest
	}
	request = dnsRequest(a.Name, a.Type, a.Client)
	request.Time, err = a.Time.time()
	return request, err
}

// hearthQuery is a line of Hearth's own DNS query log.
type hearthQuery struct {
	Time    scalar `json:"time"`
	Client  string `json:"client"`
	Name    string `json:"name"`
	Type    string `json:"type"`
	Outcome string `json:"outcome"`
	Bytes   uint16 `json:"bytes"`
}

func (h hearthQuery) request() (request Request, err error) {
	if h.Outcome == "" || h.Time == "" {
		return request, errForeign
	}
	if h.Outcome == "denied" || h.Outcome == "answered" || h.Name == "" { // a rule dealt with it before the cache
		return request, errNoRequest
	}
	if request = dnsRequest(h.Name, h.Type, h.Client); h.Bytes > 0 {
		request.Size = int64(h.Bytes)
	}
	request.Time, err = h.Time.time()
	return request, err
}

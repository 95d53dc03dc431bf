//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	popularPages = 10_000

	responseHook = `
package.preload.stamp = function() return { hooks = { response = function(req, res) res:set_header('X-Frame-Options', 'DENY') end } } end
modules.load('stamp')
`
	manyRemapRules = `
for i = 1, 6667 do
	remap.add('http://site' .. i .. '.test/', 'http://127.0.0.1:@ORIGIN@/')
	remap.add('/section' .. i .. '/', 'http://127.0.0.1:@ORIGIN@/')
	remap.add('http://(.*)[.]zone' .. i .. '[.]test/', 'http://127.0.0.1:@ORIGIN@/', { type = 'regex_map' })
end
`
	overTLS = `
net.tls('/dev/shm/cert.pem', '/dev/shm/key.pem')
net.listen('127.0.0.1', @TLSPORT@, { kind = 'http', tls = true })
`
)

func page() string { return strings.Repeat("0123456789abcdef", 64) }

func httpProtocol() protocol {
	return protocol{
		origin: nginx("nginx-origin.conf"), generator: "wrk wrk", ask: askHTTP, warm: warmPages,
		originRequests: func(origin *server) (float64, error) {
			status, err := fetch(origin.port, "/status", startTimeout)
			if err != nil {
				return 0, err
			}
			n, err := numbers(status, `requests\s+\d+ \d+ (\d+)`)
			if err != nil {
				return 0, err
			}
			return n[0], nil
		},
	}
}

// httpsProtocol makes a certificate in the lab's folder before any contender starts.
func httpsProtocol() protocol {
	p := httpProtocol()
	p.generator += "\nh2load nghttp2-client\nopenssl openssl"
	p.stock = func(*server) error {
		_, err := output(exec.Command("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
			"-subj", "/CN=localhost", "-out", "/dev/shm/cert.pem", "-keyout", "/dev/shm/key.pem"))
		return err
	}
	return p
}

func pageURL(scheme string, s *server, number int) string {
	port := s.port
	if scheme == "https" {
		port++
	}
	return fmt.Sprintf("%s://%s/page/%d", scheme, address(port), number)
}

// warmPages asks for each page twice, since the caches store it only then.
func warmPages(_ *lab, s *server) error {
	client := http.Client{Timeout: startTimeout, Transport: &http.Transport{}}
	defer client.CloseIdleConnections()
	for i := range 2 * popularPages {
		response, err := client.Get(pageURL("http", s, 1+i/2))
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		if err := errors.Join(err, response.Body.Close()); err != nil {
			return err
		}
	}
	return nil
}

func fetch(port int, path string, timeout time.Duration) (string, error) {
	client := http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true}}
	response, err := client.Get("http://" + address(port) + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s gives %s: %s", path, response.Status, tail(string(body)))
	}
	return string(body), err
}

func askHTTP(port int) error {
	body, err := fetch(port, "/page", time.Second)
	if err == nil && body != page() {
		return fmt.Errorf("the page is %q", body)
	}
	return err
}

// getPages makes every nth URL a new one, or none if n is 0.
func getPages(scheme string, n int) func(*lab, *server, time.Duration) (traffic, error) {
	return getAmong(popularPages, scheme, n)
}

func getAmong(pages int, scheme string, n int) func(*lab, *server, time.Duration) (traffic, error) {
	return func(l *lab, s *server, d time.Duration) (traffic, error) {
		text, err := l.generate(s, []string{
			"wrk", "-t1", "-c", strconv.Itoa(clients), "-d", strconv.Itoa(int(d.Seconds())), pageURL(scheme, s, 1),
			"-s", "wrk-pages.lua", "--", strconv.Itoa(pages), strconv.Itoa(l.unique()), strconv.Itoa(n),
		})
		if err != nil {
			return traffic{}, err
		}
		r, err := numbers(text, `result (\d+) (\d+) (\d+) (\d+) (\d+)`)
		if err != nil {
			return traffic{}, err
		}
		return traffic{requests: r[0], failures: r[1], seconds: r[2] / 1e6, latency: known(r[3], r[4], time.Microsecond)}, nil
	}
}

func getPagesOverHTTP2(l *lab, s *server, d time.Duration) (traffic, error) {
	var urls strings.Builder
	for _, i := range rand.Perm(popularPages) {
		urls.WriteString(pageURL("https", s, 1+i) + "\n")
	}
	if err := os.WriteFile(filepath.Join(s.dir, "urls"), []byte(urls.String()), 0o600); err != nil {
		return traffic{}, err
	}
	command := []string{"h2load", "-c", strconv.Itoa(clients / 5), "-m", "5", "-i", "urls"}
	text, err := l.generate(s, append(command, "-D", strconv.Itoa(int(d.Seconds()))))
	if err != nil {
		return traffic{}, err
	}
	r, err := numbers(text, `(?s)Application protocol: h2\n.* (\d+) succeeded, (\d+) failed`)
	if err != nil {
		return traffic{}, err
	}
	// Logging each request slows the generator, so latency has a pass of its own.
	return traffic{requests: r[0], failures: r[1], seconds: d.Seconds(), latency: func() (p50, p99 time.Duration, err error) {
		log := filepath.Join(s.dir, "times"+strconv.Itoa(l.unique()))
		if _, err := l.generate(s, append(command, "-n", strconv.Itoa(popularPages), "--log-file", log)); err != nil {
			return 0, 0, err
		}
		return readPercentiles(log)
	}}, nil
}

// readPercentiles reads the log of h2load, whose last column is microseconds.
func readPercentiles(log string) (p50, p99 time.Duration, err error) {
	text, err := os.ReadFile(log)
	var times []time.Duration
	for line := range strings.Lines(string(text)) {
		took, parseErr := time.ParseDuration(strings.TrimSpace(line[strings.LastIndexByte(line, '\t')+1:]) + "us")
		times, err = append(times, took), cmp.Or(err, parseErr)
	}
	if err != nil || len(times) == 0 {
		return 0, 0, cmp.Or(err, errors.New("h2load logged no request"))
	}
	slices.Sort(times)
	return times[len(times)/2], times[len(times)*99/100], nil
}

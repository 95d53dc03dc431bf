//go:build linux

package main

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

func page() string { return strings.Repeat("0123456789abcdef", 64) }

func httpProtocol() protocol {
	return protocol{
		origin: nginx("nginx-origin.conf"), generator: "wrk wrk", ask: askHTTP,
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
func getPages(n int) func(*lab, *server, time.Duration) (traffic, error) {
	return func(l *lab, s *server, d time.Duration) (traffic, error) {
		command := []string{"wrk", "-t1", "-c", strconv.Itoa(clients), "-d", strconv.Itoa(int(d.Seconds())), "http://" + address(s.port) + "/page"}
		if n == 0 {
			command = append(command, "-s", "wrk-report.lua")
		} else {
			command = append(command, "-s", "wrk-unique.lua", "--", strconv.Itoa(l.unique()), strconv.Itoa(n))
		}
		text, err := l.generate(s, command)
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

package harness

import (
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// Kdig asks the DNS server on a loopback port and returns kdig's output. It does not retry, so origin counts stay exact.
func Kdig(t testing.TB, port int, args ...string) string {
	t.Helper()
	common := []string{"@127.0.0.1", "-p", strconv.Itoa(port), "+timeout=20", "+retry=0"}
	return succeed(t, "kdig", append(common, args...))
}

// RedisCLI runs redis-cli against a loopback port and returns its output. An error reply is output like any other.
func RedisCLI(t testing.TB, port int, args ...string) string {
	t.Helper()
	return succeed(t, "redis-cli", append([]string{"-h", "127.0.0.1", "-p", strconv.Itoa(port)}, args...))
}

// Response is the final HTTP response that curl received.
type Response struct {
	Status int
	Proto  string // "HTTP/1.1" or "HTTP/2"
	Header http.Header
	Body   string
}

// Curl runs curl with one URL among its arguments. Use Tool where curl itself is meant to fail.
func Curl(t testing.TB, args ...string) Response {
	t.Helper()
	headFile := filepath.Join(TempDir(t), "head")
	common := []string{"-q", "-sS", "--noproxy", "*", "--max-time", "40", "--dump-header", headFile}
	result := Tool(t, "curl", append(common, args...)...)
	if result.Code != 0 {
		t.Fatalf("curl %q: %s", args, result.Stderr)
	}
	heads, err := os.ReadFile(headFile)
	must(t, err)
	response := Response{Body: result.Stdout, Header: http.Header{}}
	for line := range strings.Lines(string(heads)) {
		if words := strings.Fields(line); len(words) > 1 && strings.HasPrefix(line, "HTTP/") {
			response.Proto, response.Header = words[0], http.Header{}
			response.Status, err = strconv.Atoi(words[1])
			must(t, err)
		} else if name, value, ok := strings.Cut(line, ":"); ok {
			response.Header.Add(name, strings.TrimSpace(value))
		}
	}
	return response
}

func succeed(t testing.TB, program string, args []string) string {
	t.Helper()
	result := Tool(t, program, args...)
	if result.Code != 0 {
		t.Fatalf("%s %q exited with %d:\n%s", program, args, result.Code, result.Output())
	}
	return strings.TrimSpace(result.Stdout)
}

package harness

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Nginx is a real nginx with one server block.
type Nginx struct {
	*Process
	Port int
	Addr string
	URL  string // without a final slash
	Root string // the document root

	t   testing.TB
	dir string
}

// NginxRequest is one line of the access log.
type NginxRequest struct {
	Method string
	URI    string // with the query
	Status int
}

const nginxConfig = `daemon off;
master_process off;
%[1]s
pid nginx.pid;
error_log stderr;
events { worker_connections 1000; }
http {
	client_body_temp_path temp;
	proxy_temp_path temp;
	fastcgi_temp_path temp;
	uwsgi_temp_path temp;
	scgi_temp_path temp;
	log_format counted '$request_method $status $request_uri';
	access_log access.log counted;
	server { listen unix:%[2]s/sync.sock; access_log off; return 204; }
	server {
		listen %[3]s;
		root %[2]s/www;
		%[4]s
	}
}
`

// StartNginx starts nginx with the given directives inside its server block, which already has listen and root.
func StartNginx(t testing.TB, directives string) *Nginx {
	t.Helper()
	n := &Nginx{t: t, Port: Port(t), dir: TempDir(t)}
	n.Addr, n.Root = Addr(n.Port), filepath.Join(n.dir, "www")
	n.URL = "http://" + n.Addr
	user := ""
	if os.Geteuid() == 0 {
		user = "user root;" // the default user does not exist in a user namespace
	}
	WriteFiles(t, n.dir, map[string]string{"nginx.conf": fmt.Sprintf(nginxConfig, user, n.dir, n.Addr, directives)})
	must(t, os.Mkdir(n.Root, 0o750))
	n.Start()
	return n
}

// Start starts the server again on the same port after Stop. Counts carry on.
func (n *Nginx) Start() {
	n.t.Helper()
	_ = os.Remove(n.socket()) // a killed nginx leaves it behind
	n.Process = Spawn(n.t, exec.Command(Need(n.t, "nginx"), "-p", n.dir, "-c", "nginx.conf", "-e", "stderr"))
	n.await("answer", n.sync)
}

// Stop ends the server as a crash would.
func (n *Nginx) Stop() {
	n.sync()
	n.Kill()
}

// WriteFile puts a file under the document root.
func (n *Nginx) WriteFile(name, content string) {
	n.t.Helper()
	WriteFiles(n.t, n.Root, map[string]string{name: content})
}

// Requests lists the requests that nginx has finished answering.
func (n *Nginx) Requests() []NginxRequest {
	n.t.Helper()
	n.sync()
	log, err := os.ReadFile(filepath.Join(n.dir, "access.log"))
	must(n.t, err)
	var requests []NginxRequest
	for line := range strings.Lines(string(log)) {
		if fields := strings.SplitN(strings.TrimSpace(line), " ", 3); len(fields) == 3 {
			status, _ := strconv.Atoi(fields[1])
			requests = append(requests, NginxRequest{Method: fields[0], Status: status, URI: fields[2]})
		}
	}
	return requests
}

// Count is how often a URI, query included, was asked for by any method.
func (n *Nginx) Count(uri string) int {
	n.t.Helper()
	count := 0
	for _, request := range n.Requests() {
		if request.URI == uri {
			count++
		}
	}
	return count
}

func (n *Nginx) socket() string { return filepath.Join(n.dir, "sync.sock") }

// sync makes an unlogged request. nginx logs a request just after answering it and runs on one thread,
// so by the time this one is answered every earlier answer is in the log.
func (n *Nginx) sync() bool {
	conn, err := net.DialTimeout("unix", n.socket(), Patience)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(Patience))
	if _, err := io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n"); err != nil {
		return false
	}
	reply, err := io.ReadAll(conn)
	return err == nil && len(reply) > 0
}

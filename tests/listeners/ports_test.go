package listeners_test

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestAWildcardAndOneAddressShareAPort(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	config := localDNS + `
		for _, addresses in ipairs{ { '0.0.0.0', '127.0.0.1' }, { '::1', '::' } } do
		  net.listen(addresses, 53)
		  net.listen(addresses, 853, { kind = 'tls' })
		  net.listen(addresses, 853, { kind = 'doq' })
		  net.listen(addresses, 8053, { kind = 'doh2' })
		  net.listen(addresses, 6380, { kind = 'resp' })
		  net.listen(addresses, 443, { kind = 'http', tls = true, http3 = true })
		  net.listen(addresses, 8453, { kind = 'webmgmt' })
		end
		net.listen('0.0.0.0', 80, { kind = 'http' })`
	h := harness.Start(t, config)
	for _, address := range []string{"127.0.0.1", "127.0.0.2", "::1"} {
		for _, transport := range [][]string{{"+notcp"}, {"+tcp"}, {"+tls"}, {"+quic"}, {"+https", "-p", "8053"}} {
			assert.Contains(t, harness.Tool(t, "kdig", append(transport, "@"+address, "+timeout=20", "+short", "a.lan")...).Output(), "192.0.2.7")
		}
	}

	// The closer match gets the client, also when it joins a running wildcard.
	h.Do("net.listen('127.0.0.1', 80, { kind = 'webmgmt' })")
	assert.Equal(t, "the dashboard", harness.Curl(t, "http://127.0.0.1/health").Status, 200)
	assert.Equal(t, "the proxy", harness.Curl(t, "http://127.0.0.2/health").Status, 404)
	h.Do("net.close('127.0.0.1', 80)")
	harness.Eventually(t, "the wildcard has the address back", func() bool {
		return strings.Contains(harness.Tool(t, "curl", "-si", "http://127.0.0.1/health").Stdout, " 404 ")
	})

	// Sharing is among one server's sockets: a second server still fails.
	for _, line := range []string{"net.listen({ '127.0.0.1', '0.0.0.0' }, 53)", "net.listen('127.0.0.3', 6380, { kind = 'resp' })"} {
		h.WriteFile("second.lua", line)
		assert.Contains(t, harness.Run(t, "-n", "-c", filepath.Join(h.Dir, "second.lua"), harness.TempDir(t)).Output(), "address already in use")
	}
}

// activate starts a server as systemd does, with sockets from descriptor 3 on.
func activate(t *testing.T, dir string, files ...*os.File) *harness.Process {
	t.Helper()
	cmd := harness.Command(t, "-n", "-c", filepath.Join(dir, "config.lua"), filepath.Join(dir, "run"))
	cmd.Args = append([]string{"sh", "-c", `LISTEN_PID=$$ exec "$@"`, "sh", cmd.Path}, cmd.Args[1:]...)
	cmd.Path, cmd.ExtraFiles, cmd.Env = "/bin/sh", files, append(cmd.Env, fmt.Sprint("LISTEN_FDS=", len(files)))
	return harness.Spawn(t, cmd)
}

func bound(t *testing.T, network, address string) *os.File {
	t.Helper()
	var socket any
	var err error
	if network == "udp" {
		socket, err = net.ListenPacket(network, address)
	} else {
		socket, err = net.Listen(network, address)
	}
	assert.NoError(t, err)
	file, err := socket.(interface{ File() (*os.File, error) }).File()
	assert.NoError(t, err)
	t.Cleanup(func() { _, _ = file.Close(), socket.(interface{ Close() error }).Close() })
	return file
}

func TestClientsQueueOnPassedSocketsDuringARestart(t *testing.T) {
	t.Parallel()
	harness.Binary(t) // it is built before the clients' deadlines start
	dir, dnsPort, webPort, spare := harness.TempDir(t), harness.Port(t), harness.Port(t), harness.Addr(harness.Port(t))
	path := filepath.Join(dir, "admin.sock")
	harness.WriteFiles(t, dir, map[string]string{"config.lua": localDNS + fmt.Sprintf(`
		net.listen('127.0.0.1', %d) net.listen('127.0.0.1', %d, { kind = 'http' }) net.listen('./admin.sock', { kind = 'webmgmt' })`, dnsPort, webPort)})
	files := []*os.File{
		bound(t, "udp", harness.Addr(dnsPort)), bound(t, "tcp", harness.Addr(dnsPort)), bound(t, "tcp", harness.Addr(webPort)),
		bound(t, "unix", path), bound(t, "tcp", spare),
	}
	for range 2 {
		// No server is running, and these clients wait for the next.
		web := dialFrom(t, "127.0.0.1", harness.Addr(webPort))
		query, err := dns.Dial("udp", harness.Addr(dnsPort))
		assert.NoError(t, err)
		assert.NoError(t, query.WriteMsg(new(dns.Msg).SetQuestion("a.lan.", dns.TypeA)))

		server := activate(t, dir, files...)
		assert.Contains(t, say(t, web, "GET / HTTP/1.1\r\nHost: a\r\n\r\n"), "404")
		assert.NoError(t, query.SetDeadline(time.Now().Add(harness.Patience)))
		reply, err := query.ReadMsg()
		assert.NoError(t, err)
		assert.Contains(t, reply.String(), "300\tIN\tA\t192.0.2.7")
		assert.Contains(t, harness.Kdig(t, dnsPort, "+tcp", "a.lan"), "192.0.2.7")
		assert.Equal(t, "the Unix socket", harness.Curl(t, "--unix-socket", path, "http://localhost/health").Status, 200)
		server.WaitLog("passed a socket on " + spare)
		server.Signal(syscall.SIGTERM)
		assert.Equal(t, "exit code", server.Wait(), 0)
		assert.NoError(t, query.Close())
	}
}

func TestAQueryThatWaitedOnAPassedWildcardIsAnsweredFromItsAddress(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{Port: 53})
	assert.NoError(t, err)
	defer socket.Close()
	file, err := socket.File()
	assert.NoError(t, err)
	// A connected socket takes replies only from the address that it asked.
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 9), Port: 53})
	assert.NoError(t, err)
	defer conn.Close()
	query := dns.Conn{Conn: conn}
	assert.NoError(t, query.WriteMsg(new(dns.Msg).SetQuestion("a.lan.", dns.TypeA)))

	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config.lua": localDNS + "net.listen('0.0.0.0', 53)"})
	activate(t, dir, file)
	assert.NoError(t, conn.SetDeadline(time.Now().Add(harness.Patience)))
	reply, err := query.ReadMsg()
	assert.NoError(t, err)
	assert.Contains(t, reply.String(), "192.0.2.7")
}

func TestSystemdsOwnActivatorAndItsSocketForBothFamilies(t *testing.T) {
	t.Parallel()
	activator := harness.Need(t, "systemd-socket-activate")
	if !harness.InNamespace(t) {
		return
	}
	dir := harness.TempDir(t)
	start := func(address string) *harness.Process {
		harness.WriteFiles(t, dir, map[string]string{"config.lua": localDNS + "net.listen('" + address + "', 53)"})
		server := harness.Spawn(t, exec.Command(activator, "--datagram", "-l", "53", harness.Binary(t), "-n", "-c", filepath.Join(dir, "config.lua"), filepath.Join(dir, "run")))
		server.WaitLog("Listening on")
		return server
	}
	server := start("::")
	for _, address := range []string{"127.0.0.1", "127.0.0.2", "::1"} {
		assert.Contains(t, harness.Tool(t, "kdig", "@"+address, "+timeout=20", "+retry=0", "+short", "a.lan").Output(), "192.0.2.7")
	}
	server.Signal(syscall.SIGTERM)
	assert.Equal(t, "exit code", server.Wait(), 0)

	server = start("0.0.0.0")
	harness.Tool(t, "kdig", "@127.0.0.1", "+timeout=1", "+retry=0", "a.lan")
	assert.Equal(t, "exit code", server.Wait(), 1)
	assert.Contains(t, server.Log(), "BindIPv6Only")
}

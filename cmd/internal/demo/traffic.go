package demo

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
)

const (
	windowSeconds    = 5
	windowsPerPeriod = 3
	period           = windowSeconds * windowsPerPeriod * time.Second
	clientTimeout    = 2 * time.Second
)

// Drive sends traffic through Hearth until the context ends. A failed request is simply dropped,
// since the user may close a listener or break a rule from the console.
func (d *Demo) Drive(ctx context.Context) {
	web := &http.Client{Transport: &http.Transport{}, Timeout: clientTimeout}
	defer web.CloseIdleConnections()
	redis := &redisClient{address: address(d.ports.resp)}
	defer redis.close()

	var clients sync.WaitGroup
	clients.Go(func() { pace(ctx, 30, func() { d.resolve(ctx, nil, popularName()) }) })
	clients.Go(func() { d.runJobs(ctx) })
	visitor := ownAddress()
	clients.Go(func() { pace(ctx, 0.8, func() { d.visitSite(ctx, visitor) }) })
	clients.Go(func() { pace(ctx, 150, func() { redis.get(popularKey()) }) })
	clients.Go(func() { pace(ctx, 40, func() { d.browse(ctx, web, fmt.Sprintf("/articles/%d", rank(2000))) }) })
	clients.Wait()
}

// pace calls send about perSecond times a second, in slow waves.
func pace(ctx context.Context, perSecond float64, send func()) {
	start, phase := time.Now(), rand.Float64()*2*math.Pi
	for next := start; ; send() {
		wave := 1 + 0.25*math.Sin(phase+time.Since(start).Seconds()/8)
		next = next.Add(time.Duration(float64(time.Second) / (perSecond * wave)))
		if time.Since(next) > time.Second {
			next = time.Now() // no burst to catch up after a stall
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(next)):
		}
	}
}

// rank draws from 1 to most with a heavy tail: a few ranks take most draws, and many are hardly ever drawn.
func rank(most int) int {
	return int(math.Pow(float64(most), math.Pow(rand.Float64(), 2.5)))
}

func popularName() string {
	hosts := []string{"www", "api", "cdn", "mail", "login", "shop", "status", "docs"}
	n := rank(150)
	if n <= len(hosts) {
		return hosts[n-1] + "." + zone
	}
	return fmt.Sprintf("host%d.%s", n, zone)
}

func popularKey() string {
	switch n := rand.IntN(100); {
	case n < 55:
		return "leaderboard"
	case n < 85:
		return "news:top"
	default:
		return coldKey(rand.IntN(coldKeys))
	}
}

// runJobs gives predict habits to learn: each job looks up its name at the same point of every period.
func (d *Demo) runJobs(ctx context.Context) {
	jobs := []string{"backup", "billing", "report", "sync", "updates"}
	ticker := time.NewTicker(period / time.Duration(len(jobs)))
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		d.resolve(ctx, nil, jobs[turn%len(jobs)]+"."+jobsZone)
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// visitSite gives predict sequences to learn. Like a browser, it looks up a site and then the hosts that its page names.
func (d *Demo) visitSite(ctx context.Context, from net.Addr) {
	sites := []string{"news", "maps", "video", "bank"}
	site := sites[rand.IntN(len(sites))] + "." + sitesZone
	for _, name := range []string{site, "images." + site, "fonts." + site} {
		d.resolve(ctx, from, name)
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// ownAddress returns a second loopback address, which makes its user a client apart from the rest of the traffic. It
// returns nil on systems that have only 127.0.0.1.
func ownAddress() net.Addr {
	from := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)}
	probe, err := net.ListenUDP("udp", from)
	if err != nil {
		return nil
	}
	_ = probe.Close()
	return from
}

// resolve lets the system choose the address if from is nil.
func (d *Demo) resolve(ctx context.Context, from net.Addr, name string) {
	client := dns.Client{Timeout: clientTimeout, Dialer: &net.Dialer{LocalAddr: from}}
	_, _, _ = client.ExchangeContext(ctx, new(dns.Msg).SetQuestion(name, dns.TypeA), address(d.ports.dns))
}

func (d *Demo) browse(ctx context.Context, client *http.Client, path string) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address(d.ports.http)+path, nil)
	if err != nil {
		return
	}
	if response, err := client.Do(request); err == nil {
		_, _ = io.Copy(io.Discard, response.Body)
		_ = response.Body.Close()
	}
}

// redisClient sends GETs on one connection, which it opens again after any trouble.
type redisClient struct {
	address string
	conn    net.Conn
	replies *bufio.Reader
}

func (c *redisClient) get(key string) {
	if c.conn == nil {
		conn, err := net.DialTimeout("tcp", c.address, clientTimeout)
		if err != nil {
			return
		}
		c.conn, c.replies = conn, bufio.NewReader(conn)
	}
	if err := c.exchange(key); err != nil {
		c.close()
	}
}

func (c *redisClient) exchange(key string) error {
	_ = c.conn.SetDeadline(time.Now().Add(clientTimeout))
	if _, err := fmt.Fprintf(c.conn, "*2\r\n$3\r\nGET\r\n$%d\r\n%s\r\n", len(key), key); err != nil {
		return err
	}
	line, err := c.replies.ReadString('\n')
	if err != nil || !strings.HasPrefix(line, "$") {
		return err
	}
	var length int
	if _, err := fmt.Sscanf(line, "$%d", &length); err != nil || length < 0 {
		return err
	}
	_, err = c.replies.Discard(length + len("\r\n"))
	return err
}

func (c *redisClient) close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}

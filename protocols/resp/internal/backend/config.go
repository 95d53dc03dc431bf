package backend

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Defaults of Config.
const (
	DefaultConnectTimeout = 2 * time.Second
	DefaultTimeout        = 5 * time.Second
	DefaultCheckInterval  = time.Second

	redisPort    = "6379"
	sentinelPort = "26379"
)

// Config describes the servers behind the proxy. Exactly one of Address,
// Cluster and Sentinel is set. An address is host:port, a host alone, or the
// path of a Unix socket.
type Config struct {
	Address string
	// Cluster lists nodes from which the rest of a Redis Cluster is learnt.
	Cluster []string
	// Sentinel lists the Sentinels that watch Master.
	Sentinel []string
	Master   string

	// Replicas are servers that share reads with the primary at Address.
	Replicas []string
	// FindReplicas shares reads with the replicas that the primaries report.
	FindReplicas bool

	// Share lets clients of a single server share connections while they hold no
	// state. With a cluster or replicas they always do.
	Share bool

	// Username and Password are the proxy's own account. Clients never run under it.
	Username, Password string
	// SentinelUsername and SentinelPassword are its account on the Sentinels.
	SentinelUsername, SentinelPassword string
	// TLS is nil for plain text. An empty ServerName means each server's host.
	TLS *tls.Config

	// ConnectTimeout bounds connecting, with the TLS handshake. Zero means the default.
	ConnectTimeout time.Duration
	// Timeout bounds the wait for a reply that does not block. Zero means the default.
	Timeout time.Duration
	// CheckInterval is how often the servers are checked. Zero means the default.
	CheckInterval time.Duration
}

// Check reports the first mistake in c. It opens no socket and resolves no name.
func (c Config) Check() error {
	kinds := 0
	for _, set := range []bool{c.Address != "", len(c.Cluster) > 0, len(c.Sentinel) > 0} {
		if set {
			kinds++
		}
	}
	switch {
	case kinds == 0:
		return errors.New("give an address, cluster or sentinel")
	case kinds > 1:
		return errors.New("give only one of address, cluster and sentinel")
	case len(c.Sentinel) > 0 && c.Master == "":
		return errors.New("sentinel needs master, the name under which the Sentinels watch the primary")
	case len(c.Sentinel) == 0 && (c.Master != "" || c.SentinelUsername != "" || c.SentinelPassword != ""):
		return errors.New("master, sentinel_username and sentinel_password only apply with sentinel")
	case len(c.Replicas) > 0 && c.Address == "":
		return errors.New("with cluster or sentinel the replicas are discovered: write replicas = true")
	case len(c.Replicas) > 0 && c.FindReplicas:
		return errors.New("replicas is either a list or true")
	case c.Username != "" && c.Password == "":
		return errors.New("username needs a password")
	case c.SentinelUsername != "" && c.SentinelPassword == "":
		return errors.New("sentinel_username needs a sentinel_password")
	case c.ConnectTimeout < 0 || c.Timeout < 0 || c.CheckInterval < 0:
		return errors.New("a timeout cannot be negative")
	}
	return c.checkAddresses()
}

func (c Config) checkAddresses() error {
	addresses := slices.Concat(c.Cluster, c.Sentinel, c.Replicas)
	if c.Address != "" {
		addresses = append(addresses, c.Address)
	}
	seen := map[string]bool{}
	for _, address := range addresses {
		full, err := completeAddress(address, c.defaultPort())
		if err != nil {
			return err
		}
		if seen[full] {
			return fmt.Errorf("address %q is given twice", address)
		}
		seen[full] = true
	}
	return nil
}

// String names the data behind c, and holds no secret.
func (c Config) String() string {
	c = c.withDefaults()
	switch {
	case len(c.Cluster) > 0:
		return "cluster " + strings.Join(c.Cluster, ",")
	case len(c.Sentinel) > 0:
		return "sentinel " + c.Master + " " + strings.Join(c.Sentinel, ",")
	}
	return c.Address
}

func (c Config) defaultPort() string {
	if len(c.Sentinel) > 0 {
		return sentinelPort
	}
	return redisPort
}

// withDefaults expects a config that has passed Check.
func (c Config) withDefaults() Config {
	port := c.defaultPort()
	complete := func(addresses []string) []string {
		full := make([]string, len(addresses))
		for i, address := range addresses {
			full[i], _ = completeAddress(address, port)
		}
		return full
	}
	if c.Address != "" {
		c.Address, _ = completeAddress(c.Address, port)
	}
	c.Cluster, c.Sentinel, c.Replicas = complete(c.Cluster), complete(c.Sentinel), complete(c.Replicas)
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, DefaultConnectTimeout)
	c.Timeout = cmp.Or(c.Timeout, DefaultTimeout)
	c.CheckInterval = cmp.Or(c.CheckInterval, DefaultCheckInterval)
	return c
}

func isPath(address string) bool { return strings.ContainsAny(address, `/\`) }

func completeAddress(address, defaultPort string) (string, error) {
	if strings.Contains(address, "://") {
		// The text is not repeated, since a URL may hold a password.
		return "", errors.New("an address is host:port, not a URL; username, password and tls are options of their own")
	}
	if address = strings.TrimSpace(address); isPath(address) {
		return address, nil
	}
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]"), defaultPort
	}
	if host == "" || strings.ContainsAny(host, " \t\r\n,@[]") || strings.Contains(host, ":") && !isIP(host) {
		return "", fmt.Errorf("address %q is not host:port or the path of a socket", address)
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return "", fmt.Errorf("address %q: the port must be a number from 1 to 65535", address)
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

func isIP(host string) bool {
	host, _, _ = strings.Cut(host, "%")
	return net.ParseIP(host) != nil
}

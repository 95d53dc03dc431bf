package sharedcache

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
)

// poolSize bounds the connections to each Redis server.
const poolSize = 16

func options() engine.Options {
	return engine.Options{
		{Name: "address", Type: engine.TextOption, Check: checkAddress, Help: "One Redis server, as host:port."},
		{Name: "cluster", Type: engine.ListOption, Check: checkAddresses, Help: "Some nodes of a Redis Cluster, as host:port."},
		{Name: "username", Type: engine.TextOption, Help: "The Redis user."},
		{Name: "password", Type: engine.TextOption, Secret: true, Help: "The user's password."},
		{Name: "tls", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether to reach Redis over TLS."},
		{Name: "ca_file", Type: engine.TextOption, Path: true, Check: checkAuthorities, Help: "A PEM file of the authorities to trust instead of the system's."},
		{Name: "prefix", Type: engine.TextOption, Default: engine.Text("hearth:"), Help: "Starts every Redis key. Nodes with the same prefix are one fleet."},
		{Name: "secret", Type: engine.TextOption, Secret: true, Check: checkSecret, Help: "Encrypts the URLs and names in purges. Every node needs it."},
		{Name: "other_secret", Type: engine.TextOption, Secret: true, Check: checkSecret, Help: "Also decrypts purges, while the fleet changes its secret."},
		{Name: "timeout", Type: engine.DurationOption, Min: 1, Max: 60000, Default: engine.Number(200), Help: "How long to wait for a reply from Redis."},
		{Name: "wait", Type: engine.DurationOption, Max: 60000, Default: engine.Number(1500), Help: "How long to wait for another node's fetch."},
		{Name: "max_value", Type: engine.SizeOption, Min: 1, Max: 256 << 20, Default: engine.Number(1 << 20), Help: "The largest response to share."},
	}
}

func check(s engine.Settings) error {
	switch {
	case s.Text("address") != "" && len(s.Texts("cluster")) > 0:
		return errors.New("give address or cluster, not both")
	case slices.Contains(s.Texts("protocols"), "resp"):
		return errors.New("protocols cannot include 'resp': Redis replies are never shared")
	case s.Text("ca_file") != "" && !s.Bool("tls"):
		return errors.New("ca_file needs tls = true")
	}
	return nil
}

func checkAddress(value engine.Value) error {
	if value.Text() == "" {
		return nil
	}
	_, port, err := net.SplitHostPort(value.Text())
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	if err != nil || port == "" {
		return fmt.Errorf("%s is not host:port", value)
	}
	return nil
}

func checkAddresses(value engine.Value) error {
	for _, item := range value.Items() {
		if item.Text() == "" {
			return errors.New("an address is empty")
		}
		if err := checkAddress(item); err != nil {
			return err
		}
	}
	return nil
}

func checkAuthorities(value engine.Value) error {
	_, err := trusting(value.Text())
	return err
}

// trusting returns a set-up with the authorities in a file or, for an empty path, the system's.
func trusting(path string) (setup tlsclient.Setup, err error) {
	if path != "" {
		err = setup.Trust(path)
	}
	return setup, err
}

// newClient returns nil if the settings name no server.
func newClient(s engine.Settings) (redis.UniversalClient, error) {
	timeout := s.Duration("timeout")
	o := redis.UniversalOptions{
		Addrs: s.Texts("cluster"), IsClusterMode: true, Username: s.Text("username"), Password: s.Text("password"),
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		DialTimeout: max(timeout, time.Second), PoolTimeout: timeout,
		// Each exchange has a shorter deadline of its own.
		ReadTimeout: timeout + 2*time.Second, WriteTimeout: timeout + 2*time.Second, ContextTimeoutEnabled: true,
		// Going to the origin is quicker than trying again.
		MaxRetries: -1, DialerRetries: 1, PoolSize: poolSize, MaxActiveConns: poolSize,
	}
	if address := s.Text("address"); address != "" {
		o.Addrs, o.IsClusterMode = []string{address}, false
	}
	if len(o.Addrs) == 0 {
		return nil, nil
	}
	if s.Bool("tls") {
		setup, err := trusting(s.Text("ca_file"))
		if err != nil {
			return nil, err
		}
		o.TLSConfig = setup.Config()
	}
	return redis.NewUniversalClient(&o), nil
}

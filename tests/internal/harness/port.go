package harness

import (
	"math/rand/v2"
	"net"
	"testing"
)

// The range lies below every system's ephemeral ports, so no outgoing connection can take a port that a test holds.
const (
	firstPort = 12000
	portCount = 10000
)

// Port reserves a port that is free for TCP and UDP until the test ends. The TCP port 10000 above it,
// where Redis Cluster puts its bus, is never handed out.
func Port(t testing.TB) int {
	t.Helper()
	for range 1000 {
		port := firstPort + rand.IntN(portCount)
		// A UDP socket in the next range up is the reservation: other test processes see it, and it dies with this one.
		reservation, err := net.ListenPacket("udp", Addr(port+portCount))
		if err != nil {
			continue
		}
		if isFree(port) {
			t.Cleanup(func() { _ = reservation.Close() })
			return port
		}
		_ = reservation.Close()
	}
	t.Fatal("no free port on loopback")
	return 0
}

func accepts(network, address string) bool {
	conn, err := net.DialTimeout(network, address, Patience)
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}

func isFree(port int) bool {
	// A child forked meanwhile would hold the probes open until it execs, and the real bind would fail.
	defer holdForks()()
	stream, err := net.Listen("tcp", Addr(port))
	if err != nil {
		return false
	}
	defer stream.Close()
	packets, err := net.ListenPacket("udp", Addr(port))
	if err != nil {
		return false
	}
	_ = packets.Close()
	return true
}

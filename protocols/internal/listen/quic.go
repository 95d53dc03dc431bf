package listen

import (
	"net"
	"os"
)

// ForQUIC prepares a socket for a quic.Transport. That would print a warning past our log
// on nearly every machine, since Linux allows smaller buffers by default than it asks for.
func ForQUIC(socket *net.UDPConn) net.PacketConn {
	const quiet = "QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING"
	if _, chosen := os.LookupEnv(quiet); !chosen {
		_ = os.Setenv(quiet, "true") // otherwise there is one line too many
	}
	return socket
}

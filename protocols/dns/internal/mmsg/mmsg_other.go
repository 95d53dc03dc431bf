//go:build !linux

package mmsg

type systemWriter struct{}

func (systemWriter) send(datagrams []datagram) {
	for _, d := range datagrams {
		d.socket.Send(d.payload, d.control, d.to)
	}
}

// Receive gives the datagrams of a connected socket to visit, in batches, until
// visit returns false or reading fails. They are valid only during the call.
func (s *Socket) Receive(visit func(datagrams [][]byte) bool) error {
	buffer := make([]byte, MaxDatagram)
	for {
		n, err := s.Read(buffer)
		if err != nil || !visit([][]byte{buffer[:n]}) {
			return err
		}
	}
}

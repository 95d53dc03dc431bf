package querylog

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"time"

	framestream "github.com/farsightsec/golang-framestream"

	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// The numbers of fields and values in dnstap.proto. The few that are needed are
// written here, because the generated code allocates for each message and brings
// the whole protobuf runtime into the binary.
const (
	fieldIdentity, fieldVersion, fieldMessage, fieldType = 1, 2, 14, 15
	typeMessage                                          = 1

	fieldKind, fieldFamily, fieldProtocol                       = 1, 2, 3
	fieldQueryAddress, fieldResponseAddress                     = 4, 5
	fieldQueryPort, fieldResponsePort                           = 6, 7
	fieldQuerySeconds, fieldQueryNanos, fieldQueryMessage       = 8, 9, 10
	fieldResponseSeconds, fieldResponseNanos, fieldReplyMessage = 12, 13, 14
	kindClientQuery, kindClientResponse                         = 5, 6
	familyIPv4, familyIPv6                                      = 1, 2

	wireVarint, wireBytes, wireFixed32 = 0, 2, 5
)

// Sender says who has written a dnstap message. Empty fields are left out.
type Sender struct{ Identity, Version string }

// AppendFrame appends a data frame with the event's reply or, if it has none, with the query's message.
func AppendFrame(frame []byte, sender Sender, e *Event, query []byte) []byte {
	const lengthSize, innerLengthSize = 4, 3
	start := len(frame)
	frame = append(frame, 0, 0, 0, 0)
	frame = appendBytes(appendBytes(frame, fieldIdentity, sender.Identity), fieldVersion, sender.Version)
	frame = append(appendNumber(frame, fieldType, typeMessage), fieldMessage<<3|wireBytes, 0, 0, 0)
	inner := len(frame)
	frame = appendMessage(frame, e, query)
	// The length is not known beforehand, so it takes three bytes whether or not it needs them.
	length := len(frame) - inner
	copy(frame[inner-innerLengthSize:], []byte{byte(length) | 0x80, byte(length>>7) | 0x80, byte(length >> 14)})
	binary.BigEndian.PutUint32(frame[start:], uint32(len(frame)-start-lengthSize))
	return frame
}

func appendMessage(out []byte, e *Event, query []byte) []byte {
	q, kind := e.Query, uint64(kindClientQuery)
	if e.Reply != nil {
		kind = kindClientResponse
	}
	out = appendNumber(out, fieldKind, kind)
	out = appendNumber(out, fieldProtocol, [...]uint64{policy.UDP: 1, policy.TCP: 2, policy.DoT: 3, policy.DoH: 4, policy.DoQ: 7}[q.Transport])
	if client := q.Client.Addr(); client.Is4() {
		out = appendNumber(out, fieldFamily, familyIPv4)
	} else if client.Is6() {
		out = appendNumber(out, fieldFamily, familyIPv6)
	}
	out = appendEndpoint(out, fieldQueryAddress, fieldQueryPort, q.Client)
	out = appendEndpoint(out, fieldResponseAddress, fieldResponsePort, q.Server)
	out = appendTime(out, fieldQuerySeconds, fieldQueryNanos, e.Arrived)
	if e.Reply == nil {
		return appendBytes(out, fieldQueryMessage, query)
	}
	return appendBytes(appendTime(out, fieldResponseSeconds, fieldResponseNanos, e.Arrived.Add(e.Took)), fieldReplyMessage, e.Reply)
}

func appendNumber(out []byte, field byte, n uint64) []byte {
	return binary.AppendUvarint(append(out, field<<3|wireVarint), n)
}

func appendBytes[T ~[]byte | string](out []byte, field byte, data T) []byte {
	if len(data) == 0 {
		return out
	}
	return append(binary.AppendUvarint(append(out, field<<3|wireBytes), uint64(len(data))), data...)
}

func appendTime(out []byte, seconds, nanos byte, t time.Time) []byte {
	return binary.LittleEndian.AppendUint32(append(appendNumber(out, seconds, uint64(t.Unix())), nanos<<3|wireFixed32), uint32(t.Nanosecond()))
}

func appendEndpoint(out []byte, addressField, portField byte, endpoint netip.AddrPort) []byte {
	if !endpoint.IsValid() {
		return out
	}
	address, size := endpoint.Addr().As16(), endpoint.Addr().BitLen()/8
	out = append(append(out, addressField<<3|wireBytes, byte(size)), address[len(address)-size:]...)
	return appendNumber(out, portField, uint64(endpoint.Port()))
}

// collectorPatience bounds each step with a collector, and is the pause before connecting again.
const collectorPatience = time.Second

// Collector is a logqueue.Destination for frames: a Unix socket that speaks Frame Streams.
type Collector struct {
	Path string

	conn   net.Conn
	stream *framestream.Writer
	// failure is that of the last try to connect, which was at tried.
	failure error
	tried   time.Time
}

// Write implements logqueue.Destination. A collector that has been restarted gets the same frames on a new connection.
func (c *Collector) Write(frames []byte) error {
	if c.conn != nil {
		if written, err := c.write(frames); err == nil || written > 0 {
			return err
		}
	}
	if c.failure == nil || time.Since(c.tried) >= collectorPatience {
		c.failure, c.tried = c.connect(), time.Now()
	}
	if c.failure != nil {
		return c.failure
	}
	_, err := c.write(frames)
	return err
}

func (c *Collector) connect() error {
	conn, err := net.DialTimeout("unix", c.Path, collectorPatience)
	if err != nil {
		return err
	}
	options := &framestream.WriterOptions{ContentTypes: [][]byte{[]byte("protobuf:dnstap.Dnstap")}, Bidirectional: true, Timeout: collectorPatience}
	if c.stream, err = framestream.NewWriter(conn, options); err != nil {
		return errors.Join(err, conn.Close())
	}
	c.conn = conn
	return nil
}

// write gives up a connection that fails, since half a frame may have been sent.
func (c *Collector) write(frames []byte) (int, error) {
	const slowestCollector = 10 * collectorPatience
	_ = c.conn.SetWriteDeadline(time.Now().Add(slowestCollector)) // if it is closed, Write says so
	written, err := c.conn.Write(frames)
	if err != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
	return written, err
}

// Close implements logqueue.Destination.
func (c *Collector) Close() {
	if c.conn != nil {
		_, _ = c.stream.Close(), c.conn.Close() // all frames have been written
	}
}

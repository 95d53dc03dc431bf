package console

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"syscall"
	"time"
)

const (
	connectTimeout = 5 * time.Second
	// replyTimeout allows for slow work, such as loading a list, that a command's own limit does not count.
	replyTimeout = 10 * time.Minute
)

// Client is an Evaluator at the far end of a control socket, for one goroutine.
// After a lost connection, the next command connects again.
type Client struct {
	path    string
	conn    net.Conn
	encoder *gob.Encoder
	decoder *gob.Decoder
	err     error
}

func dial(path string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: connectTimeout}
	return dialer.DialContext(context.Background(), "unix", path)
}

// Dial connects to the control socket at path.
func Dial(path string) (*Client, error) {
	c := &Client{path: path}
	return c, c.connect()
}

func (c *Client) connect() error {
	conn, err := dial(c.path)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("no server is listening on %s", c.path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s: only the user who runs the server may open it", c.path)
	case err != nil:
		return err
	}
	in := bufio.NewReader(conn)
	_ = conn.SetDeadline(time.Now().Add(connectTimeout)) // a failure shows in the read
	_, _ = io.WriteString(conn, nativeSwitch+"\n")
	if greeting, _ := readLine(in); greeting != prompt+nativeSwitch {
		_ = conn.Close()
		return fmt.Errorf("%s did not answer as Hearth's control socket does, but with %.80q", c.path, greeting)
	}
	c.conn, c.encoder, c.decoder = conn, gob.NewEncoder(conn), gob.NewDecoder(in)
	return nil
}

// Close ends the connection.
func (c *Client) Close() {
	if c.conn != nil {
		_ = c.conn.Close() // nothing is buffered
		c.conn = nil
	}
}

// Err returns what kept the last command from the server, or its reply from here.
func (c *Client) Err() error { return c.err }

func (c *Client) ask(q question) (a answer, err error) {
	if c.conn == nil {
		if err := c.connect(); err != nil {
			return a, err
		}
	}
	_ = c.conn.SetDeadline(time.Now().Add(replyTimeout)) // a failure shows in the write
	if err = c.encoder.Encode(q); err == nil {
		err = c.decoder.Decode(&a)
	}
	if err != nil {
		c.Close()
		return a, fmt.Errorf("lost the connection to the server: %w", err)
	}
	return a, nil
}

// Evaluate runs a command on the server.
func (c *Client) Evaluate(source string, style Style) Reply {
	var a answer
	if a, c.err = c.ask(question{Source: source, Style: style}); c.err != nil {
		return Reply{Text: c.err.Error(), Failed: true}
	}
	return a.Reply
}

// Complete asks the server for names.
func (c *Client) Complete(path string) []string {
	a, _ := c.ask(question{Source: path, Complete: true}) // the next command reports a failure
	return a.Names
}

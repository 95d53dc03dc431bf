package backend

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/tidwall/redcon"
)

// signIn authenticates conn if there is a password, and closes it on failure.
func (b *Backend) signIn(conn net.Conn, username, password string) (net.Conn, error) {
	if password == "" {
		return conn, nil
	}
	words := []string{"AUTH", username, password}
	if username == "" {
		words = []string{"AUTH", password}
	}
	request := redcon.AppendArray(nil, len(words))
	for _, word := range words {
		request = redcon.AppendBulkString(request, word)
	}
	_ = conn.SetDeadline(time.Now().Add(b.config.Timeout))
	_, _ = conn.Write(request) // the read fails too
	line, err := bufio.NewReader(conn).ReadSlice('\n')
	if err == nil && line[0] != '+' {
		err = fmt.Errorf("%s", strings.TrimSpace(string(line[1:])))
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("signing in to %s: %w", conn.RemoteAddr(), err)
	}
	_ = conn.SetDeadline(time.Time{})
	return conn, nil
}

package redispool

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

const (
	maxDepth = 32
	// itemCost is what each value counts against the limit besides its text.
	itemCost = 16
)

var errNotRESP = errors.New("the server does not speak RESP")

// ServerError is an error reply.
type ServerError string

func (e ServerError) Error() string { return string(e) }

type replyReader struct {
	*bufio.Reader
	limit, used int
}

// readReply reads one RESP2 reply.
func readReply(r *bufio.Reader, limit int) (engine.Value, error) {
	value, err := (&replyReader{Reader: r, limit: limit}).read(0)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the server closed the connection")
	}
	return value, err
}

func (r *replyReader) spend(bytes int) error {
	if bytes > r.limit-r.used {
		return fmt.Errorf("the reply is larger than max_size, %d bytes", r.limit)
	}
	r.used += bytes
	return nil
}

func (r *replyReader) line() (string, error) {
	var line []byte
	for more := true; more; {
		part, partial, err := r.ReadLine()
		if err == nil {
			err = r.spend(len(part))
		}
		if err != nil {
			return "", err
		}
		line, more = append(line, part...), partial
	}
	if len(line) == 0 {
		return "", errNotRESP
	}
	return string(line), nil
}

func (r *replyReader) read(depth int) (engine.Value, error) {
	line, err := r.line()
	if err != nil {
		return engine.Value{}, err
	}
	kind, rest := line[0], line[1:]
	n, err := strconv.ParseInt(rest, 10, 64)
	switch {
	case kind == '+':
		return engine.Text(rest), nil
	case kind == '-' && depth == 0:
		return engine.Value{}, ServerError(rest)
	case kind == '-':
		return engine.Record(engine.Field{Name: "err", Value: engine.Text(rest)}), nil
	case err != nil || !strings.ContainsRune(":$*", rune(kind)) || depth > maxDepth:
		return engine.Value{}, errNotRESP
	case kind == ':':
		return engine.Number(n), nil
	case n < 0 && depth == 0:
		return engine.Value{}, nil
	case n < 0:
		return engine.Bool(false), nil
	case kind == '$':
		return r.text(int(min(n, 1<<30)))
	}
	var items []engine.Value
	for range n {
		item, err := r.read(depth + 1)
		if err == nil {
			err = r.spend(itemCost)
		}
		if err != nil {
			return engine.Value{}, err
		}
		items = append(items, item)
	}
	return engine.List(items...), nil
}

func (r *replyReader) text(size int) (engine.Value, error) {
	if err := r.spend(size); err != nil {
		return engine.Value{}, err
	}
	text := make([]byte, size+2)
	if _, err := io.ReadFull(r, text); err != nil {
		return engine.Value{}, err
	}
	if string(text[size:]) != "\r\n" {
		return engine.Value{}, errNotRESP
	}
	return engine.Text(string(text[:size])), nil
}

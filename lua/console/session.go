package console

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"strings"
)

const (
	prompt = "> "
	// nativeSwitch turns a session to gob-encoded questions and answers, which carry
	// what Knot's protocol cannot: several lines, failure, completion.
	nativeSwitch = "__hearth"
)

type question struct {
	Source   string
	Style    Style
	Complete bool
}

type answer struct {
	Reply
	Names []string
}

var errTooLong = fmt.Errorf("command is longer than %d bytes", MaxCommand)

// session is one client of the line protocol.
type session struct {
	evaluator Evaluator
	in        *bufio.Reader
	out       io.Writer
	prompt    string
	framed    bool
	style     Style
}

// run serves until the input ends or a reply cannot be written.
func (s *session) run() error {
	if _, err := io.WriteString(s.out, s.prompt); err != nil {
		return err
	}
	for {
		line, err := readLine(s.in)
		switch {
		case errors.Is(err, errTooLong):
			err = s.write(Reply{Text: err.Error(), Failed: true}.plain())
		case err != nil:
		case line == "__binary":
			s.framed, s.style = true, Knot
		case line == "__json":
			s.framed, s.style = true, KnotJSON
		case line == nativeSwitch:
			return s.runNative()
		case line != "":
			err = s.write(s.evaluator.Evaluate(line, s.style).plain())
		case s.in.Buffered() == 0: // empty lines inside a batch get no reply
			err = s.write("")
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) write(text string) error {
	if s.framed {
		length := uint32(len(text)) //nolint:gosec // evaluators bound their replies
		_, err := s.out.Write(append(binary.BigEndian.AppendUint32(nil, length), text...))
		return err
	}
	if text != "" || s.prompt != "" {
		text += "\n"
	}
	_, err := io.WriteString(s.out, text+s.prompt)
	return err
}

// readLine drops a last line that has no end, since it may have been cut short.
func readLine(in *bufio.Reader) (string, error) {
	var line []byte
	for {
		piece, err := in.ReadSlice('\n')
		if len(line) <= MaxCommand+len("\r\n") {
			line = append(line, piece...)
		}
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		if err != nil {
			return "", err
		}
		if line = bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r")); len(line) > MaxCommand {
			return "", errTooLong
		}
		return strings.TrimSpace(string(line)), nil
	}
}

func (s *session) runNative() error {
	// The acknowledgement tells the client that this is not some other server.
	if _, err := io.WriteString(s.out, nativeSwitch+"\n"); err != nil {
		return err
	}
	decoder, encoder := gob.NewDecoder(s.in), gob.NewEncoder(s.out)
	for {
		var q question
		if err := decoder.Decode(&q); err != nil {
			return err
		}
		var a answer
		switch {
		case len(q.Source) > MaxCommand:
			a.Reply = Reply{Text: errTooLong.Error(), Failed: true}
		case q.Complete:
			a.Names = s.evaluator.Complete(q.Source)
		default:
			a.Reply = s.evaluator.Evaluate(q.Source, q.Style)
		}
		if err := encoder.Encode(a); err != nil {
			return err
		}
	}
}

package redisrelay

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// Imitation says how a newer server differs. It suits commands that have one reply each.
type Imitation struct {
	// Version replaces that in the reply to HELLO.
	Version string
	// Commands are added to the reply to COMMAND. See Row.
	Commands []string
	// Answer may give a reply in place of Redis's. The command's name is in upper case.
	Answer func(words []string) (reply string)
	// Rewrite may change what Redis says, to a command or, if words is nil, unasked.
	Rewrite func(words []string, reply string) string
}

// Row describes a command to COMMAND. keys is 1 if its first argument is a key, and otherwise 0.
func Row(name string, arity, keys int, flags, tips []string, subcommands ...string) string {
	return fmt.Sprintf("*10\r\n$%d\r\n%s\r\n:%d\r\n%s:%d\r\n:%d\r\n:%d\r\n*0\r\n%s*0\r\n*%d\r\n%s", len(name), name, arity,
		respconn.Encode(flags...), keys, keys, keys, respconn.Encode(tips...), len(subcommands), strings.Join(subcommands, ""))
}

// Start returns the address of a relay to the target.
func (m *Imitation) Start(t testing.TB, target string) string {
	t.Helper()
	return listen(t, func(front net.Conn) {
		back, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		const mostPipelined = 4096
		owed := make(chan func(respconn.Value) string, mostPipelined)
		go m.relayRequests(front, back, owed)
		for reader := bufio.NewReader(back); ; {
			reply, err := respconn.Read(reader)
			switch {
			case err != nil:
				return
			case reply.Raw[0] == '>':
				_, _ = io.WriteString(front, m.rewrite(nil, reply.Raw))
			default:
				_, _ = io.WriteString(front, (<-owed)(reply))
			}
		}
	})
}

func (m *Imitation) relayRequests(front, back net.Conn, owed chan<- func(respconn.Value) string) {
	defer back.Close()
	for reader := bufio.NewReader(front); ; {
		request, err := respconn.Read(reader)
		if err != nil {
			return
		}
		var words []string
		for _, item := range request.Items {
			words = append(words, item.Text)
		}
		words[0] = strings.ToUpper(words[0])
		var answer string
		if m.Answer != nil {
			answer = m.Answer(words)
		}
		if answer != "" {
			request.Raw = respconn.Encode("PING") // it holds the answer's place
		}
		owed <- func(reply respconn.Value) string { return cmp.Or(answer, m.rewrite(words, m.adapt(words, reply))) }
		_, _ = io.WriteString(back, request.Raw)
	}
}

func (m *Imitation) adapt(words []string, reply respconn.Value) string {
	switch {
	case reply.IsError():
	case words[0] == "HELLO" && m.Version != "":
		return strings.Replace(reply.Raw, reply.Items[3].Raw, fmt.Sprintf("$%d\r\n%s\r\n", len(m.Version), m.Version), 1)
	case words[0] == "COMMAND" && len(words) == 1:
		_, rows, _ := strings.Cut(reply.Raw, "\n")
		return fmt.Sprintf("*%d\r\n%s%s", len(reply.Items)+len(m.Commands), rows, strings.Join(m.Commands, ""))
	}
	return reply.Raw
}

func (m *Imitation) rewrite(words []string, reply string) string {
	if m.Rewrite == nil {
		return reply
	}
	return m.Rewrite(words, reply)
}

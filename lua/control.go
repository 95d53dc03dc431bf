package lua

import (
	"errors"
	"io"

	"github.com/hearthcache/hearth/engine"
)

type controlServer struct{}

func newControlServer(*Host) engine.Frontend { return controlServer{} }

func (controlServer) Listen(engine.Endpoint) (engine.Listener, error) {
	return nil, errors.New("the control socket is not built yet")
}

func (controlServer) Close() {}

// ServeConsole answers the lines of in on out until in ends.
func (h *Host) ServeConsole(_ io.Reader, _ io.Writer, _ bool) {}

// Package dns is a front end.
package dns

import (
	"errors"

	"github.com/hearthcache/hearth/engine"
)

// Server is the front end.
type Server struct{}

// NewServer returns a server with no listeners.
func NewServer(*engine.Engine) *Server { return &Server{} }

// Listen implements engine.Frontend.
func (*Server) Listen(engine.Endpoint) (engine.Listener, error) {
	return nil, errors.New("this kind of listener is not built yet")
}

// Close implements engine.Frontend.
func (*Server) Close() {}

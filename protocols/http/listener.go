package http

import (
	"context"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
)

// listener answers the requests that arrive on one endpoint.
type listener struct {
	*inbound.Listener
	server *Server
}

// Listen implements engine.Frontend.
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	l := &listener{server: s}
	var err error
	if l.Listener, err = s.clients.Listen(endpoint, l); err != nil {
		return nil, err
	}
	s.listeningPorts.Store(l, l.Port)
	return l, nil
}

func (l *listener) Shutdown(ctx context.Context) {
	l.server.listeningPorts.Delete(l)
	l.Listener.Shutdown(ctx)
}

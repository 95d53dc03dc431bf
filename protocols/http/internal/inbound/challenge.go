package inbound

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

const challengePath = "/.well-known/acme-challenge/"

// challengeHandler answers a certificate authority ahead of every rule and hook, so that
// a redirect to HTTPS or a filter cannot fail an order. Tokens that are not ours go on,
// since an origin may order certificates of its own.
type challengeHandler struct {
	Handler
	challenges engine.Challenges
}

func (h challengeHandler) TryLane(c *Conn, head []byte) (Pending, Verdict) {
	if bytes.HasPrefix(head, []byte("GET "+challengePath)) {
		return nil, Declined
	}
	return h.Handler.TryLane(c, head)
}

func (h challengeHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet && strings.HasPrefix(r.RequestURI, challengePath) && r.ContentLength == 0 {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = r.Host
		}
		if answer, known := h.challenges.Answer(r.Context(), host, r.RequestURI); known {
			w.Header().Set("Content-Type", "text/plain")
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("Connection", "close")
			_, _ = io.WriteString(w, answer) // the authority reports a failure
			return
		}
	}
	h.Handler.ServeHTTP(w, r)
}

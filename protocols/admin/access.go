package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// guard lets through the requests that name an expected host and carry the token, if there is one.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		settings := currentSettings(s.engine)
		switch {
		case !knownHost(r.Host, slices.Concat(settings.hosts, []string{"localhost", s.hostname})):
			http.Error(w, "This host name is not allowed. Use the address, or add the name to the hosts option of the http module.",
				http.StatusForbidden)
		case settings.token != "" && !carriesToken(r, settings.token):
			w.Header().Set("WWW-Authenticate", `Basic realm="Hearth"`)
			http.Error(w, "Send the token as a bearer token, or as the password of any user.", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// knownHost stops DNS rebinding, where a foreign page reaches this server under a name that the page's owner controls.
// An address is nobody's name, so any is allowed.
func knownHost(header string, allowed []string) bool {
	host := strings.TrimSuffix((&url.URL{Host: header}).Hostname(), ".")
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return slices.ContainsFunc(allowed, func(name string) bool {
		return name == "*" || strings.EqualFold(strings.TrimSuffix(name, "."), host)
	})
}

func carriesToken(r *http.Request, token string) bool {
	_, offered, _ := r.BasicAuth()
	if scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		offered = strings.TrimSpace(rest)
	}
	// Digests have one length, so the time taken does not give away the token's.
	got, want := sha256.Sum256([]byte(offered)), sha256.Sum256([]byte(token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

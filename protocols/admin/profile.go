package admin

import (
	"fmt"
	"net/http"
	"net/http/pprof"
	"strconv"
)

const mostProfileSeconds = 300

// serveProfile is off by default, because a profile costs CPU time and shows the program's insides.
func (s *Server) serveProfile(w http.ResponseWriter, r *http.Request) {
	given := r.FormValue("seconds")
	seconds, err := strconv.Atoi(given)
	switch name := r.PathValue("name"); {
	case !currentSettings(s.engine).pprof:
		http.Error(w, "Profiles are off. The pprof option of the http module turns them on.", http.StatusNotFound)
	case given != "" && (err != nil || seconds < 1 || seconds > mostProfileSeconds):
		http.Error(w, fmt.Sprintf("seconds must be a whole number from 1 to %d.", mostProfileSeconds), http.StatusBadRequest)
	case name == "profile":
		pprof.Profile(w, r)
	case name == "trace":
		pprof.Trace(w, r)
	default:
		pprof.Handler(name).ServeHTTP(w, r)
	}
}

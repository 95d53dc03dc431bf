package remap

import (
	"errors"
	"fmt"
	"strings"
)

const socketPrefix = "unix:"

// longestSocket is what the address of a Unix socket holds on every system.
const longestSocket = 103

// parseSocket reads the part of unix:FILE or unix:FILE:/PATH after the prefix. Without a PATH it has usualPath.
func parseSocket(text, usualPath string) (URL, error) {
	u := URL{Scheme: "http", Host: "localhost", Port: defaultPort("http"), Authority: "localhost", Path: usualPath}
	file, path, hasPath := strings.Cut(text, ":/")
	if u.Socket = file; hasPath {
		u.Path = "/" + escape(path)
	}
	switch {
	case !strings.HasPrefix(file, "/"):
		return u, errors.New("must name a socket by its full path, as in unix:/run/app.sock")
	case len(file) > longestSocket:
		return u, fmt.Errorf("names a socket whose path is longer than %d bytes", longestSocket)
	}
	return u, checkPrefix(u.Path)
}

package requestlog

import "strings"

// parseSquid reads Squid's native format: `time elapsed client TCP_MISS/200 bytes method URL ...`.
func parseSquid(line string) (Request, error) {
	fields := strings.Fields(line)
	if len(fields) < 7 || !isDigits(fields[1]) {
		return Request{}, errForeign
	}
	result, status, found := strings.Cut(fields[3], "/")
	if !found {
		return Request{}, errForeign
	}
	at, err := parseSeconds(fields[0])
	if err != nil {
		return Request{}, err
	}
	method, url := fields[5], fields[6]
	// Neighbours' ICP queries and connections that sent no request are logged too.
	if strings.HasPrefix(result, "UDP_") || strings.HasPrefix(url, "error:") {
		return Request{}, errNoRequest
	}
	request, err := httpLine{at: at, client: fields[2], method: method, target: url, status: status, size: fields[4]}.request()
	// By default Squid cuts off the query. Such lines are of different URLs, which must not hit each other.
	if strings.HasSuffix(url, "?") && request.Use == Cacheable {
		request.Use = Unstorable
	}
	return request, err
}

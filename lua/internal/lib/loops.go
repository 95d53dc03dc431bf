package lib

import (
	"context"
	"errors"
	"strings"
)

// A hook that calls out may, by whatever detour, be called again for that call. So
// each call carries a trail of the calls that led to it: in its context while it
// stays in the process, and in the CDN-Loop field of RFC 8586 over HTTP.
const (
	// LoopField is the HTTP field that holds the trail.
	LoopField = "Cdn-Loop"
	// maxDepth is how many of one process's calls may wait for one another.
	maxDepth = 3
	// maxTrailBytes bounds the trail, most of which a client can write.
	maxTrailBytes = 1024
)

var errLoop = errors.New("the call would loop: Hearth's hooks have made this request for themselves three times over")

type trailKey struct{}

// WithTrail returns the context for calls on behalf of an HTTP request whose LoopField is trail.
func WithTrail(ctx context.Context, trail string) context.Context {
	if len(trail) > maxTrailBytes { // the latest marks are at the end
		_, trail, _ = strings.Cut(trail[len(trail)-maxTrailBytes:], ",")
	}
	return context.WithValue(ctx, trailKey{}, strings.TrimSpace(trail))
}

// extendTrail returns the trail for a new call. The mark is random, so that no
// client can make calls fail by sending it.
func (s *Shared) extendTrail(ctx context.Context) (string, error) {
	switch trail, _ := ctx.Value(trailKey{}).(string); {
	case strings.Count(trail, s.mark) >= maxDepth:
		return "", errLoop
	case trail != "":
		return trail + ", " + s.mark, nil
	}
	return s.mark, nil
}

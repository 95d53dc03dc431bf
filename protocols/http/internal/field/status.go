package field

import "strconv"

// CacheStatus is this cache's member of Cache-Status (RFC 9211).
type CacheStatus struct {
	Forward      string
	OriginStatus int
	TTL          int64

	Hit, HasTTL, Stored, Collapsed, Borrowed, Disk bool
}

// Append appends the member.
func (c CacheStatus) Append(dst []byte) []byte {
	dst = append(dst, Device...)
	if c.Hit {
		dst = append(dst, "; hit"...)
	} else if c.Forward != "" {
		dst = append(append(dst, "; fwd="...), c.Forward...)
	}
	if c.OriginStatus != 0 {
		dst = strconv.AppendInt(append(dst, "; fwd-status="...), int64(c.OriginStatus), 10)
	}
	if c.HasTTL {
		dst = strconv.AppendInt(append(dst, "; ttl="...), c.TTL, 10)
	}
	if c.Stored {
		dst = append(dst, "; stored"...)
	}
	if c.Collapsed {
		dst = append(dst, "; collapsed"...)
	}
	if c.Borrowed {
		dst = append(dst, "; detail=shared"...)
	} else if c.Disk {
		dst = append(dst, "; detail=disk"...)
	}
	return dst
}

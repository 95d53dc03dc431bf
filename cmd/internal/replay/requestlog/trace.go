package requestlog

import (
	"fmt"
	"strconv"
)

// parseTrace reads "SECONDS KEY BYTES [CLIENT]", where all but the key may be "-".
func parseTrace(line string) (Request, error) {
	seconds, rest := cutField(line)
	key, rest := cutField(rest)
	size, rest := cutField(rest)
	client, rest := cutField(rest)
	if size == "" || rest != "" {
		return Request{}, errForeign
	}
	request := Request{Key: key, Name: key, Client: parseClient(client)}
	var err error
	if seconds != "-" {
		if request.Time, err = parseSeconds(seconds); err != nil {
			return request, err
		}
	}
	request.Size, err = parseSize(size)
	return request, err
}

func parseSize(text string) (int64, error) {
	if text == "-" {
		return UnknownSize, nil
	}
	const sizeBits = 41 // up to a terabyte, so that sums cannot overflow
	size, err := strconv.ParseInt(text, 10, sizeBits)
	if err != nil || size < 0 {
		return 0, fmt.Errorf("the size %q is not a number of bytes or -", excerpt(text))
	}
	return size, nil
}

package remap

import "strings"

// rangePlugin says what stands in for one of Traffic Server's plugins for ranges, whose work every rule does.
func rangePlugin(name string) (meaning string, known bool) {
	switch name {
	case "slice.so":
		return "every rule fetches and stores ranges in slices of 1 MB, and with disk_cache large whole responses too", true
	case "cache_range_requests.so":
		return "every rule stores ranges, as aligned slices of 1 MB that overlapping ranges share", true
	case "background_fetch.so":
		return "a range fills the cache with the slices that it needs, and the rest of the object is fetched only when it is asked for", true
	}
	return "", false
}

func explainRangePlugin(name, meaning string, p plugin, warn func(word, string)) {
	text := name + " is not needed: " + meaning
	if len(p.params) > 0 {
		var params []string
		for _, param := range p.params {
			params = append(params, param.text)
		}
		text += ". These parameters have no effect: " + strings.Join(params, " ")
	}
	warn(p.name, text)
}

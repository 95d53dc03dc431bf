package main

import (
	"fmt"
	"os"
)

func runDemo([]string) int {
	fmt.Fprintln(os.Stderr, "hearth demo is not built yet")
	return exitFailure
}

package main

import (
	"fmt"
	"os"
)

func runReplay([]string) int {
	fmt.Fprintln(os.Stderr, "hearth replay is not built yet")
	return exitFailure
}

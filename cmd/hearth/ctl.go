package main

import (
	"fmt"
	"os"
)

func runCtl([]string) int {
	fmt.Fprintln(os.Stderr, "hearth ctl is not built yet")
	return exitFailure
}

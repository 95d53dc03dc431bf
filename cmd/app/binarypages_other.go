//go:build !linux

package app

func releaseBinaryPages() {}

//go:build !linux

package app

func notifyServiceManager(string) {}

func reloadingNotice() string { return "" }

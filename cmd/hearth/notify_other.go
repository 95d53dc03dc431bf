//go:build !linux

package main

func notifyServiceManager(string) {}

func reloadingNotice() string { return "" }

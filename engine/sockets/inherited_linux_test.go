package sockets

import (
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestClosingAPassedListenerLeavesTimeForTheNewestClient(t *testing.T) {
	manager, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer manager.Close()
	file, err := manager.File()
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var table Table
	if err := table.Inherit(file); err != nil {
		t.Fatal(err)
	}
	listener, err := table.TCP(table.inherited[0].address, false)
	if err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		_, _ = listener.Close(), listener.Close()
		if took := time.Since(start); took != firstRequestTime {
			t.Errorf("closing twice took %v, want %v", took, firstRequestTime)
		}
	})
}

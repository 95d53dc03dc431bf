package lua

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/vm"
)

// account is who the process is to become.
type account struct {
	name     string
	uid, gid int
	where    string
}

func bindUser(rt *runtime) {
	rt.function("user", "(name, group)", "Drops privileges for good, once the config's sockets are bound.", func(L *glua.LState) int {
		wanted, err := lookUpAccount(L.CheckString(1), L.OptString(2, ""))
		if err != nil {
			raisef(L, "user: %w", err)
		}
		if rt.phase == live {
			raiseIf(L, rt.become(wanted))
		} else {
			wanted.where = vm.Where(L)
			rt.account = wanted
		}
		return results(L, glua.LTrue)
	})
}

func lookUpAccount(name, groupName string) (*account, error) {
	found, err := user.Lookup(name)
	if err != nil {
		return nil, fmt.Errorf("there is no user named '%s'", name)
	}
	if groupName != "" {
		group, err := user.LookupGroup(groupName)
		if err != nil {
			return nil, fmt.Errorf("there is no group named '%s'", groupName)
		}
		found.Gid = group.Gid
	}
	uid, uidErr := strconv.Atoi(found.Uid)
	gid, gidErr := strconv.Atoi(found.Gid)
	if uidErr != nil || gidErr != nil {
		return nil, errors.ErrUnsupported
	}
	return &account{name: name, uid: uid, gid: gid}, nil
}

func (rt *runtime) dropPrivileges() error {
	if rt.account == nil {
		return nil
	}
	return rt.become(rt.account)
}

func (rt *runtime) become(a *account) error {
	if rt.host.Offline || os.Geteuid() == a.uid && os.Getegid() == a.gid {
		return nil
	}
	if os.Geteuid() != 0 {
		return fmt.Errorf("%scannot become user %s: only root can change its user", a.where, a.name)
	}
	if rt.host.HandOver != nil {
		rt.host.HandOver(a.uid, a.gid)
	}
	if err := setAccount(a.uid, a.gid); err != nil {
		return fmt.Errorf("%scannot become user %s: %w", a.where, a.name, err)
	}
	return nil
}

package std

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// account is who the process is to become.
type account struct {
	name     string
	uid, gid int
	where    string
}

func (b *Binding) bindUser() {
	b.rt.Function("user", "(name, group)", "Drops privileges for good, once the config's sockets are bound.", func(L *glua.LState) int {
		wanted, err := lookUpAccount(L.CheckString(1), L.OptString(2, ""))
		if err != nil {
			core.Raisef(L, "user: %w", err)
		}
		if b.rt.Live() {
			core.RaiseIf(L, b.become(wanted))
		} else {
			wanted.where = vm.Where(L)
			b.account = wanted
		}
		return core.Results(L, glua.LTrue)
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

// DropPrivileges becomes the user that the config has named, once its sockets are bound.
func (b *Binding) DropPrivileges() error {
	if b.account == nil {
		return nil
	}
	return b.become(b.account)
}

func (b *Binding) become(a *account) error {
	if b.rt.Host.Offline || os.Geteuid() == a.uid && os.Getegid() == a.gid {
		return nil
	}
	if os.Geteuid() != 0 {
		return fmt.Errorf("%scannot become user %s: only root can change its user", a.where, a.name)
	}
	if b.process.HandOver != nil {
		b.process.HandOver(a.uid, a.gid)
	}
	if err := setAccount(a.uid, a.gid); err != nil {
		return fmt.Errorf("%scannot become user %s: %w", a.where, a.name, err)
	}
	return nil
}

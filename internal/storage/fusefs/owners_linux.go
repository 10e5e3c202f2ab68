package fusefs

import (
	"os"
	"os/user"
	"strconv"
	"sync"
	"syscall"
)

const (
	nobody = 65534
	// maxAccounts bounds the names whose numbers are remembered.
	maxAccounts = 10_000
)

// owners maps the cluster's users and groups to this machine's.
type owners struct{ users, groups accounts }

// accounts match by name, except that the client's user stands for whoever has mounted.
type accounts struct {
	ownName  string
	ownID    uint32
	findID   func(name string) string // these return "" if there is none
	findName func(id string) string

	mu  sync.Mutex
	ids map[string]uint32
}

func newOwners(own string) *owners {
	return &owners{
		users: accounts{
			ownName: own, ownID: uint32(os.Getuid()),
			findID:   func(name string) string { return orZero(user.Lookup(name)).Uid },
			findName: func(id string) string { return orZero(user.LookupId(id)).Username },
		},
		groups: accounts{
			ownName: own, ownID: uint32(os.Getgid()),
			findID:   func(name string) string { return orZero(user.LookupGroup(name)).Gid },
			findName: func(id string) string { return orZero(user.LookupGroupId(id)).Name },
		},
	}
}

func orZero[T any](found *T, err error) *T {
	if err != nil {
		return new(T)
	}
	return found
}

func (a *accounts) id(name string) uint32 {
	if name == a.ownName {
		return a.ownID
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if id, ok := a.ids[name]; ok {
		return id
	}
	id, err := strconv.ParseUint(a.findID(name), 10, 32)
	if err != nil {
		id = nobody
	}
	if a.ids == nil || len(a.ids) == maxAccounts {
		a.ids = map[string]uint32{}
	}
	a.ids[name] = uint32(id)
	return uint32(id)
}

// change returns the name that makes a file of current's show as id's, or "" if it does already.
func (a *accounts) change(current string, id uint32) (string, error) {
	switch id {
	case a.id(current):
		return "", nil
	case a.ownID:
		return a.ownName, nil
	}
	if name := a.findName(strconv.FormatUint(uint64(id), 10)); name != "" {
		return name, nil
	}
	return "", syscall.EINVAL
}

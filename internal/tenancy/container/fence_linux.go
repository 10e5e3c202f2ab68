package container

import (
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A fence is a Landlock domain. The libraries for that restrict every thread of a
// process, whereas here only the one that starts a child must be.

const (
	readRights  = unix.LANDLOCK_ACCESS_FS_EXECUTE | unix.LANDLOCK_ACCESS_FS_READ_FILE | unix.LANDLOCK_ACCESS_FS_READ_DIR
	writeRights = unix.LANDLOCK_ACCESS_FS_WRITE_FILE | unix.LANDLOCK_ACCESS_FS_TRUNCATE
	allRights   = unix.LANDLOCK_ACCESS_FS_TRUNCATE<<1 - 1
	// fileRights are those that a rule may have for anything but a folder.
	fileRights = (readRights | writeRights) &^ unix.LANDLOCK_ACCESS_FS_READ_DIR
)

var rightsOf = map[access]uint64{
	reading:    readRights,
	rewriting:  readRights | writeRights,
	blind:      allRights &^ unix.LANDLOCK_ACCESS_FS_READ_DIR,
	pruning:    unix.LANDLOCK_ACCESS_FS_REMOVE_DIR,
	everything: allRights,
}

// landlock returns what this kernel can refuse, which may be nothing.
var landlock = sync.OnceValue(func() (can unix.LandlockRulesetAttr) {
	version, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, 0, 0, unix.LANDLOCK_CREATE_RULESET_VERSION)
	if errno != 0 {
		return can
	}
	can.Handled_access_fs = allRights
	if version < 2 {
		can.Handled_access_fs &^= unix.LANDLOCK_ACCESS_FS_REFER
	}
	if version < 3 {
		can.Handled_access_fs &^= unix.LANDLOCK_ACCESS_FS_TRUNCATE
	}
	if version >= 6 {
		can.Scoped = unix.LANDLOCK_SCOPE_SIGNAL | unix.LANDLOCK_SCOPE_ABSTRACT_UNIX_SOCKET
	}
	return can
})

func canFence() bool { return landlock().Handled_access_fs != 0 }

// fenceThread leaves the calling thread, and all that it starts, only grants and this program.
func fenceThread(grants []grant) error {
	can := landlock()
	ruleset, _, errno := unix.Syscall(unix.SYS_LANDLOCK_CREATE_RULESET, uintptr(unsafe.Pointer(&can)), unsafe.Sizeof(can), 0)
	if errno != 0 {
		return os.NewSyscallError("landlock_create_ruleset", errno)
	}
	defer unix.Close(int(ruleset)) //nolint:errcheck // only a handle
	// This fails for a program that has no name in any folder, and so needs no rule.
	_ = allow(ruleset, self, 0, readRights)
	for _, g := range grants {
		if err := allow(ruleset, g.path, unix.O_NOFOLLOW, rightsOf[g.access]); err != nil {
			return fmt.Errorf("opening %s to it: %w", g.path, err)
		}
	}
	if _, _, errno := unix.Syscall(unix.SYS_LANDLOCK_RESTRICT_SELF, ruleset, 0, 0); errno != 0 {
		return os.NewSyscallError("landlock_restrict_self", errno)
	}
	return nil
}

func allow(ruleset uintptr, path string, flags int, rights uint64) error {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC|flags, 0)
	if err != nil {
		return nil // what is gone or out of reach stays closed
	}
	defer unix.Close(fd) //nolint:errcheck // only a handle
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		rights &= fileRights
	}
	rule := unix.LandlockPathBeneathAttr{Allowed_access: rights & landlock().Handled_access_fs, Parent_fd: int32(fd)}
	if _, _, errno := unix.Syscall6(unix.SYS_LANDLOCK_ADD_RULE, ruleset, unix.LANDLOCK_RULE_PATH_BENEATH, uintptr(unsafe.Pointer(&rule)), 0, 0, 0); errno != 0 {
		return os.NewSyscallError("landlock_add_rule", errno)
	}
	return nil
}

package container

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"
)

// Reside runs this same program in the place of a command, and under the same limits,
// for as long as it likes. Its arguments are arg and one that it must give to Settle. It
// reads from in and writes to out, which Reside closes, and has the hatch to talk through. Reside returns as Run does.
func (c *Container) Reside(ctx context.Context, arg string, in, out *os.File, hatch *Hatch) error {
	program, file, err := lendExecutable(firstExtra + 1)
	given := []*os.File{in, out, hatch.theirs, file}
	if err != nil {
		closeAll(given)
		return err
	}
	// The job's user may not be able to start the program, so it changes user itself.
	l := c.commandLaunch("")
	l.args, l.uid, l.stdio = []string{program, arg, strconv.Itoa(c.uid)}, sameUser, [3]*os.File{in, out, os.Stderr}
	l.extra, l.fence = given[2:], c.runtime.residentFence
	l.env = []string{"GOMAXPROCS=2", "HOME=" + c.Dir(), "TMPDIR=" + c.Dir()}
	return c.run(ctx, commandRole, l, given)
}

// Settle makes this process the user that Reside has named, for good.
func Settle(user string) error {
	uid, err := strconv.Atoi(user)
	if err != nil || uid == sameUser {
		return err
	}
	if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(uid), syscall.Setuid(uid)); err != nil {
		return fmt.Errorf("becoming user %d: %w", uid, err)
	}
	return nil
}

// Nobody returns an argument for Settle that names a user of no job, unless this
// process is not root and so cannot change.
func Nobody() (user string, uid int) {
	if uid = sameUser; os.Geteuid() == 0 {
		uid = firstUID - 1
	}
	return strconv.Itoa(uid), uid
}

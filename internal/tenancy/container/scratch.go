package container

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// minFile is the least that a file counts for, which bounds their number.
	minFile = 4 << 10
	// Folders that are nested deeper than maxDepth count as over any limit.
	maxDepth = 256
	// After measuring folders, WatchScratch rests for restFactor times as long as
	// that took, up to maxRest, since the agent's CPU time is the tenant's loss.
	restFactor = 50
	maxRest    = 5 * time.Second
)

// WatchScratch returns nil when ctx ends, or a *LimitError once the container's
// two folders together hold more than they may.
func (c *Container) WatchScratch(ctx context.Context) error {
	for rest := pollEvery; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(rest):
		}
		began := time.Now()
		if err := c.checkScratch(ctx); err != nil {
			return err
		}
		rest = min(max(pollEvery, restFactor*time.Since(began)), maxRest)
	}
}

func (c *Container) checkScratch(ctx context.Context) error {
	limit := c.runtime.scratch
	if limit == 0 {
		return nil
	}
	t := tally{ctx: ctx, limit: limit, seen: map[uint64]bool{}}
	t.addTree(unix.AT_FDCWD, c.folders.scratch, maxDepth)
	t.addTree(unix.AT_FDCWD, c.folders.private, maxDepth)
	c.mu.Lock()
	family := c.families[commandRole]
	c.mu.Unlock()
	if family != nil {
		for _, m := range family.members() {
			t.addDeleted(m.pid, c.folders.scratch)
		}
	}
	if t.bytes > limit {
		return &LimitError{Scratch, limit}
	}
	return nil
}

// A tally adds up the disk space of files, each once however many names it has.
type tally struct {
	ctx          context.Context
	bytes, limit int64
	seen         map[uint64]bool
}

func (t *tally) add(stat *unix.Stat_t) {
	if t.seen[stat.Ino] {
		return
	}
	if stat.Nlink != 1 {
		t.seen[stat.Ino] = true
	}
	t.bytes += max(stat.Blocks*512, minFile)
}

// addTree adds an entry of the open folder parent, and all under it. It goes by
// descriptors, so that neither a link that takes a folder's place nor a path too long
// for the kernel leads it astray.
func (t *tally) addTree(parent int, name string, depth int) {
	var stat unix.Stat_t
	if unix.Fstatat(parent, name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return // the task has removed it
	}
	if t.add(&stat); stat.Mode&unix.S_IFMT != unix.S_IFDIR {
		return
	} else if depth == 0 {
		t.bytes += t.limit
		return
	}
	fd, err := unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	dir := os.NewFile(uintptr(fd), name)
	defer dir.Close()               //nolint:errcheck // only read
	names, _ := dir.Readdirnames(0) // as many as are left
	for i := 0; i < len(names) && t.bytes <= t.limit && t.ctx.Err() == nil; i++ {
		t.addTree(fd, names[i], depth-1)
	}
}

// addDeleted adds the files that process pid has removed from dir but holds
// open, as most programs do with their temporary files.
func (t *tally) addDeleted(pid int, dir string) {
	fds := fmt.Sprintf("/proc/%d/fd", pid)
	entries, _ := os.ReadDir(fds) // it may have exited
	for _, e := range entries {
		fd := filepath.Join(fds, e.Name())
		var stat unix.Stat_t
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, dir+"/") && strings.HasSuffix(target, " (deleted)") && unix.Stat(fd, &stat) == nil {
			t.add(&stat)
		}
	}
}

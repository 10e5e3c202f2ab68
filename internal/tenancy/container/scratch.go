package container

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// minFile is the least that a file counts for, which bounds their number.
	minFile = 4 << 10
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
	t := tally{seen: map[uint64]bool{}}
	for _, dir := range []string{c.folders.scratch, c.folders.private} {
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { // which never fails
			if t.add(os.Lstat(path)); t.bytes > limit || ctx.Err() != nil {
				return fs.SkipAll
			}
			return nil
		})
	}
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
	bytes int64
	seen  map[uint64]bool
}

func (t *tally) add(info fs.FileInfo, err error) {
	if err != nil {
		return // the task has removed it
	}
	stat := info.Sys().(*syscall.Stat_t)
	if t.seen[stat.Ino] {
		return
	}
	if stat.Nlink != 1 {
		t.seen[stat.Ino] = true
	}
	t.bytes += max(stat.Blocks*512, minFile)
}

// addDeleted adds the files that process pid has removed from dir but holds
// open, as most programs do with their temporary files.
func (t *tally) addDeleted(pid int, dir string) {
	fds := fmt.Sprintf("/proc/%d/fd", pid)
	entries, _ := os.ReadDir(fds) // it may have exited
	for _, e := range entries {
		fd := filepath.Join(fds, e.Name())
		if target, _ := os.Readlink(fd); strings.HasPrefix(target, dir+"/") && strings.HasSuffix(target, " (deleted)") {
			t.add(os.Stat(fd))
		}
	}
}

package campaign

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/client"
)

// now is a clock that all processes share.
func now() int64 {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // Linux has that clock
	return t.Nano()
}

// epoch names a new path in dir after each period, the same one for all clients.
func epoch(dir string, period time.Duration) string {
	return fmt.Sprint(dir, "/", now()/int64(period))
}

// contended is where all clients' calls go. It moves, to keep each history short.
func contended() string { return epoch("/names", 10*time.Second) }

func (w *worker) changeNames() {
	ops := []string{"mkdir", "mkdir", "mkdir", "chmod", "remove", "rename", "replace", "stat"}
	for made := ""; w.rest(60 * time.Millisecond); {
		folder := contended()
		if folder != made && !w.ok(w.MkdirAll(w.ctx, folder, 0o755)) {
			continue
		}
		made = folder
		names := w.rng.Perm(len(entries{}))
		w.call(call{Folder: folder, Op: ops[w.rng.IntN(len(ops))], Name: names[0], To: names[1], Mode: 1 + fs.FileMode(w.rng.IntN(0o777))})
	}
}

// readNames is never held up by a write, so it goes on asking a deposed leader.
func (w *worker) readNames() {
	for w.rest(60 * time.Millisecond) {
		w.call(call{Folder: contended(), Op: "list"})
	}
}

func (w *worker) call(c call) {
	// Some callers leave in the middle of a fault, and never learn the outcome.
	timeout := patience
	if w.rng.IntN(4) == 0 {
		timeout = time.Second
	}
	ctx, cancel := context.WithTimeout(w.ctx, timeout)
	defer cancel()
	defer w.noteDelay(c.Op, time.Now())
	c.Client = w.name
	switch ok := w.ok(c.perform(ctx, w.Client)); {
	case (c.Op == "list" || c.Op == "stat") && !ok:
		return
	case c.Op == "list" || c.Op == "stat":
		w.work.add("namespace reads", 1)
	case !ok:
		w.work.add("namespace calls of unknown outcome", 1)
	case c.Outcome == done:
		w.work.add("namespace changes", 1)
	default:
		w.work.add("namespace refusals", 1)
	}
	w.Calls = append(w.Calls, c)
}

// perform makes the call and fills in the rest of c. It fails if the outcome is unknown.
func (c *call) perform(ctx context.Context, cl *client.Client) (err error) {
	name, to := path.Join(c.Folder, strconv.Itoa(c.Name)), path.Join(c.Folder, strconv.Itoa(c.To))
	var infos []*client.FileInfo
	c.Start = now()
	switch c.Op {
	case "mkdir":
		err = cl.Mkdir(ctx, name, c.Mode)
	case "chmod":
		err = cl.Chmod(ctx, name, c.Mode)
	case "remove":
		err = cl.Remove(ctx, name)
	case "rename":
		err = cl.Rename(ctx, name, to)
	case "replace":
		err = cl.Replace(ctx, name, to)
	case "stat":
		var info *client.FileInfo
		if info, err = cl.Stat(ctx, name); err == nil {
			infos = append(infos, info)
		}
	case "list":
		if infos, err = cl.ReadDir(ctx, c.Folder); errors.Is(err, fs.ErrNotExist) {
			err = nil // a folder that is yet to be made holds nothing
		}
	}
	c.End = now()
	for _, info := range infos {
		c.Seen[info.Name()[0]-'0'] = info.Mode().Perm()
	}
	switch {
	case err == nil:
		c.Outcome = done
	case errors.Is(err, fs.ErrExist):
		c.Outcome = exists
	case errors.Is(err, fs.ErrNotExist):
		c.Outcome = missing
	default:
		c.Outcome = unknown
		return err
	}
	return nil
}

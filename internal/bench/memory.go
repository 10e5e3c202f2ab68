package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"github.com/prometheus/procfs"
)

// A Footprint is the most memory that a client had while it moved one file.
type Footprint struct {
	Size int64 `json:"size"`
	Put  int64 `json:"put_bytes"`
	Cat  int64 `json:"cat_bytes"`
}

// Memory runs this executable's `fs put` and `fs cat` on a 6+3 file of each size.
func Memory(ctx context.Context, dir string, sizes []int64) (results []Footprint, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	err = withRig(ctx, dir, 0, func(r *rig) error {
		for _, size := range sizes {
			put := watched{Cmd: exec.CommandContext(ctx, self, "fs", "put", "--config", r.Admin(), "--ec", sixPlusThree.String(), "-", "/f")}
			stdin, err := put.StdinPipe()
			if err != nil {
				return err
			}
			if err := put.run(func() error { return errors.Join(fill(put.during(stdin), size), stdin.Close()) }); err != nil {
				return err
			}

			var check checker
			cat := watched{Cmd: exec.CommandContext(ctx, self, "fs", "cat", "--config", r.Admin(), "/f")}
			stdout, err := cat.StdoutPipe()
			if err != nil {
				return err
			}
			err = cat.run(func() error {
				_, err := io.Copy(cat.during(&check), stdout)
				return errors.Join(err, stdout.Close())
			})
			if err := errors.Join(err, check.expect(size), r.clear(ctx, "/f")); err != nil {
				return err
			}
			results = append(results, Footprint{size, put.peak, cat.peak})
		}
		return nil
	})
	return results, err
}

// A watched command's peak memory is read while its data moves. The figure that
// comes with its exit is of no use: it counts the parent's, from before the exec.
type watched struct {
	*exec.Cmd
	peak int64
}

func (w *watched) run(move func() error) error {
	var stderr strings.Builder
	w.Stderr = &stderr
	if err := w.Start(); err != nil {
		return err
	}
	if err := errors.Join(move(), w.Wait()); err != nil {
		return fmt.Errorf("%s: %w: %s", strings.Join(w.Args[1:3], " "), err, &stderr)
	}
	if w.peak == 0 {
		return errors.New("this system does not tell a process's peak memory")
	}
	return nil
}

func (w *watched) during(to io.Writer) io.Writer { return &sampler{w, to, 0} }

type sampler struct {
	*watched
	to   io.Writer
	left int // bytes until the next look
}

func (s *sampler) Write(p []byte) (int, error) {
	if s.left -= len(p); s.left < 0 {
		s.left = 4 << 20
		if proc, err := procfs.NewProc(s.Process.Pid); err == nil {
			status, _ := proc.NewStatus() // zero once it has exited
			s.peak = max(s.peak, int64(status.VmHWM))
		}
	}
	return s.to.Write(p)
}

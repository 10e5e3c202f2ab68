package bench

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
)

// A way is how jobs are run: as by default, or as they are measured against.
type way struct {
	split      string
	overcommit float64
}

var (
	fixed    = way{"blocks", 1}
	streamed = way{"slices", daemon.DefaultOvercommit}
)

// cluster returns n nodes whose idle tenants leave each room for so many tasks.
func (w way) cluster(n, tasks int) []daemon.AgentConfig {
	configs := make([]daemon.AgentConfig, n)
	for i := range configs {
		configs[i] = daemon.AgentConfig{Capacity: tenancy.Resources{MilliCores: int64(tasks)*1500 + 100, Memory: 64 << 30}, Overcommit: w.overcommit}
	}
	return configs
}

// A finished job is one that has succeeded, with its attempts.
type finished struct {
	*client.Job
	attempts []client.Attempt
}

func (f finished) took() time.Duration { return f.Finished.Sub(f.Submitted) }

func (r *rig) run(ctx context.Context, spec string) (f finished, err error) {
	id, err := r.client.Submit(ctx, "bench.yaml", []byte(spec))
	if err != nil {
		return f, err
	}
	if f.Job, err = r.client.Wait(ctx, id, nil); err != nil {
		return f, err
	} else if f.State != client.Succeeded {
		return f, fmt.Errorf("%s %s: %s", id, f.State, f.Error)
	}
	f.attempts, err = r.client.Attempts(ctx, id)
	return f, err
}

// generate stores what fill writes.
func (r *rig) generate(ctx context.Context, name string, opts *client.CreateOptions, fill func(*bufio.Writer)) error {
	w, err := r.client.Create(ctx, name, opts)
	if err != nil {
		return err
	}
	defer w.Abort()
	buffered := bufio.NewWriterSize(w, 1<<20)
	fill(buffered)
	if err := buffered.Flush(); err != nil {
		return err
	}
	return w.Close()
}

// scan calls see with each line of an output, in order.
func (r *rig) scan(ctx context.Context, dir string, see func(line []byte)) error {
	entries, err := r.client.ReadDir(ctx, dir)
	if err != nil {
		return err
	}
	parts := make([]io.Reader, len(entries))
	for i, e := range entries {
		if parts[i], err = r.client.Open(ctx, dir+"/"+e.Name()); err != nil {
			return err
		}
	}
	lines := bufio.NewScanner(io.MultiReader(parts...))
	for lines.Scan() {
		see(lines.Bytes())
	}
	return lines.Err()
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

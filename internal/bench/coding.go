package bench

import (
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
)

// A Keeping is how one way of keeping a file fared, in the median.
type Keeping struct {
	Name  string  `json:"name"`
	Space float64 `json:"space"` // on the nodes' disks, over the file's size
	Write float64 `json:"write_bytes_per_second"`
	Read  float64 `json:"read_bytes_per_second"`
}

// Coding writes and reads a file as three replicas and as 6+3, by turns.
func Coding(ctx context.Context, dir string, size, bandwidth int64, rounds int) (results []Keeping, err error) {
	ways := []client.Coding{{}, sixPlusThree}
	samples := make([]struct{ space, write, read []float64 }, len(ways))
	err = withRig(ctx, dir, bandwidth, func(r *rig) error {
		for i := range rounds * len(ways) {
			way, s := &ways[i%len(ways)], &samples[i%len(ways)]
			began := time.Now()
			if err := write(ctx, r.client, "/f", size, &client.CreateOptions{Coding: way}); err != nil {
				return err
			}
			written := time.Now()
			if err := read(ctx, r.client, "/f", size); err != nil {
				return err
			}
			s.write = append(s.write, float64(size)/written.Sub(began).Seconds())
			s.read = append(s.read, float64(size)/time.Since(written).Seconds())
			s.space = append(s.space, float64(r.stored())/float64(size))
			if err := r.clear(ctx, "/f"); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for i, s := range samples {
		results = append(results, Keeping{ways[i].String(), quantile(s.space, 0.5), quantile(s.write, 0.5), quantile(s.read, 0.5)})
	}
	return results, nil
}

// stored returns the disk space that the nodes' replicas take.
func (r *rig) stored() (total int64) {
	for i := range nodes {
		// What cannot be looked at has just been deleted.
		_ = filepath.WalkDir(filepath.Join(r.NodeDir(nodeName(i)), "blocks"), func(_ string, e fs.DirEntry, err error) error {
			if err == nil && strings.Contains(e.Name(), "_") {
				if info, err := e.Info(); err == nil {
					total += info.Sys().(*syscall.Stat_t).Blocks * 512
				}
			}
			return nil
		})
	}
	return total
}

// clear removes the only file, and waits until the nodes have deleted it, so that
// the next run does not pay for that.
func (r *rig) clear(ctx context.Context, name string) error {
	if err := r.client.RemoveAll(ctx, name); err != nil {
		return err
	}
	for wait := backoff.For(5 * time.Minute); r.stored() > 0; {
		if !wait.Wait(ctx) {
			return fmt.Errorf("the nodes have not deleted %s", name)
		}
	}
	return nil
}

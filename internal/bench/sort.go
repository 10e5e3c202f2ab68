package bench

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"github.com/prometheus/procfs"
)

// A Sorting is how one task fared with ten times its memory to sort.
type Sorting struct {
	Bytes   int64   `json:"bytes"`
	Memory  int64   `json:"memory_bytes"`
	Peak    int64   `json:"peak_bytes"` // resident, of the largest process that the node has started
	Seconds float64 `json:"seconds"`
}

// Sort has a single task on each side of a total-order edge sort random records.
func Sort(ctx context.Context, dir string, memory int64) (s Sorting, err error) {
	const record = 100
	s = Sorting{Bytes: 10 * memory / record * record, Memory: memory}
	err = withNodes(ctx, dir, streamed.cluster(1, 1), func(r *rig) error {
		var digest uint32
		err := r.generate(ctx, "/in", nil, func(w *bufio.Writer) {
			rng := rand.New(rand.NewPCG(1, 0))
			var line []byte
			for i := range s.Bytes / record {
				line = fmt.Appendf(line[:0], "%016x\t%082d\n", rng.Uint64(), i)
				digest += crc32.ChecksumIEEE(line[:record-1])
				_, _ = w.Write(line) // w keeps the error
			}
		})
		if err != nil {
			return err
		}

		peak := watchChildren(ctx)
		job, err := r.run(ctx, fmt.Sprintf(`
stages:
- {name: read, input: /in, tasks: 1, memory: %d, run: cat}
- {name: sorted, from: read, edge: sort, tasks: 1, memory: %[1]d, run: cat, output: /out}`, memory))
		if s.Peak = peak(); err != nil {
			return err
		}
		s.Seconds = job.took().Seconds()

		var last []byte
		sorted := true
		err = r.scan(ctx, "/out", func(line []byte) {
			sorted, last, digest = sorted && bytes.Compare(last, line) <= 0, append(last[:0], line...), digest-crc32.ChecksumIEEE(line)
		})
		switch {
		case err != nil:
			return err
		case !sorted || digest != 0:
			return errors.New("the output is not the input in order")
		case s.Peak == 0:
			return errors.New("this system does not tell a process's peak memory")
		}
		return nil
	})
	return s, err
}

// watchChildren returns a function that ends the watch, and gives the most memory that
// any of this process's children has had.
func watchChildren(ctx context.Context) func() int64 {
	ctx, cancel := context.WithCancel(ctx)
	var watching sync.WaitGroup
	var peak int64
	look := func() {
		all, _ := procfs.AllProcs()
		for _, p := range all {
			// Until it has taken on its own program, a child counts this one's memory.
			if stat, err := p.Stat(); err == nil && stat.PPID == os.Getpid() && stat.Flags&forkedNoExec == 0 {
				status, _ := p.NewStatus() // zero once it has exited
				peak = max(peak, int64(status.VmHWM))
			}
		}
	}
	watching.Go(func() {
		for pause(ctx, 200*time.Millisecond) == nil {
			look()
		}
	})
	return func() int64 {
		cancel()
		watching.Wait()
		look()
		return peak
	}
}

// forkedNoExec is PF_FORKNOEXEC of linux/sched.h.
const forkedNoExec = 0x40

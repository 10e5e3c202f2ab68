package bench

import (
	"bufio"
	"context"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
)

const (
	mixNodes, mixTasks = 2, 4
	mixBlock           = 16 << 20
	// paperNodes is how many disks the paper's mix had.
	paperNodes = 20
)

// Each takes an input, a way to split it, and an output. Like Hadoop's own, the word
// counts add up before their shuffle.
const (
	grep      = `stages: [{name: grep, input: %s, split: %s, run: 'grep -F w1234 || test $? = 1', output: %s}]`
	wordCount = `
stages:
- {name: split, input: %s, split: %s, run: tr ' ' '\n'}
- name: count
  combine: |
    uniq -c | awk '{ print $2 "\t" $1 }'` + sum
	aggregate = `
stages:
- name: split
  input: %s
  split: %s
  run: |
    awk '{ for (i = 1; i <= NF; i++) n[$i]++ } END { for (w in n) print w "\t" n[w] }'
- name: count` + sum
	sum = `
  from: split
  output: %s
  run: |
    awk '{ n[$1] += $2 } END { for (w in n) print w, n[w] }'`
)

// mix is Figure 6 of Ahn et al., "VeloxDFS: Streaming Access to Distributed Datasets to
// Reduce Disk Seeks".
var mix = []struct {
	spec      string
	gigabytes int64
	at        time.Duration
}{
	{grep, 200, 0}, {grep, 100, 50 * time.Second}, {wordCount, 50, 90 * time.Second}, {wordCount, 100, 120 * time.Second},
	{aggregate, 50, 160 * time.Second}, {grep, 50, 190 * time.Second}, {wordCount, 50, 220 * time.Second},
}

// A Throughput is how long the mix took, from the first submission to the last job's
// end, in the median.
type Throughput struct {
	Disk     string  `json:"disk"`
	Fixed    float64 `json:"fixed_seconds"`
	Streamed float64 `json:"streamed_seconds"`
}

// Mix runs the seven jobs with scale bytes for each of the paper's gigabytes. Their
// arrivals shrink as much as what each disk has to read.
func Mix(ctx context.Context, dir string, scale int64, rounds int) ([]Throughput, error) {
	results := []Throughput{{Disk: "modelled"}, {Disk: "real"}}
	digests := map[int]uint32{}
	for _, w := range []way{fixed, streamed} {
		configs, modelled := w.cluster(mixNodes, mixTasks), new(atomic.Bool)
		for i := range configs {
			configs[i].WrapDisk = func(disk vfs.FS) vfs.FS { return &spindle{FS: disk, on: modelled} }
		}
		err := withNodes(ctx, dir, configs, func(r *rig) error {
			for i, job := range mix {
				if err := r.generate(ctx, fmt.Sprint("/in/", i), &client.CreateOptions{BlockSize: mixBlock}, words(job.gigabytes*scale, i)); err != nil {
					return err
				}
			}
			for i := range results {
				var times []float64
				for range rounds {
					modelled.Store(i == 0)
					took, err := r.runMix(ctx, w, float64(scale)/1e9*paperNodes/mixNodes)
					if modelled.Store(false); err == nil {
						err = r.checkMix(ctx, digests)
					}
					if err != nil {
						return err
					}
					times = append(times, took.Seconds())
				}
				*map[way]*float64{fixed: &results[i].Fixed, streamed: &results[i].Streamed}[w] = quantile(times, 0.5)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return results, nil
}

// words writes about size bytes of lines whose words are as unevenly common as a language's.
func words(size int64, seed int) func(*bufio.Writer) {
	return func(w *bufio.Writer) {
		zipf := rand.NewZipf(rand.New(rand.NewPCG(uint64(seed), 0)), 1.1, 2, 50_000)
		lines := make([][]byte, 20_000)
		for i := range lines {
			for range 12 {
				lines[i] = append(strconv.AppendUint(append(lines[i], "wordw"...), zipf.Uint64(), 10), ' ')
			}
			lines[i][len(lines[i])-1] = '\n'
		}
		for i := 0; size > 0; i++ {
			n, _ := w.Write(lines[i%len(lines)]) // w keeps the error
			size -= int64(max(n, 1))
		}
	}
}

func (r *rig) runMix(ctx context.Context, w way, pace float64) (time.Duration, error) {
	began := time.Now()
	jobs, ctx := errgroup.WithContext(ctx)
	for i, job := range mix {
		jobs.Go(func() error {
			err := pause(ctx, time.Duration(float64(job.at)*pace))
			if err == nil {
				_, err = r.run(ctx, fmt.Sprintf(job.spec, fmt.Sprint("/in/", i), w.split, fmt.Sprint("/out/", i)))
			}
			return err
		})
	}
	err := jobs.Wait()
	return time.Since(began), err
}

// checkMix removes the outputs, which must have the same lines as in every other run.
func (r *rig) checkMix(ctx context.Context, digests map[int]uint32) error {
	for i := range mix {
		var digest uint32
		if err := r.scan(ctx, fmt.Sprint("/out/", i), func(line []byte) { digest += crc32.ChecksumIEEE(line) }); err != nil {
			return err
		}
		if want, known := digests[i]; known && digest != want {
			return fmt.Errorf("job %d of the mix has another output than before", i+1)
		}
		digests[i] = digest
	}
	return r.client.RemoveAll(ctx, "/out")
}

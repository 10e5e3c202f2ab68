package bench

import (
	"bufio"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/fallow/fallow/client"
)

// Modelled work is slept rather than computed, so that a machine of any size can stand
// for a cluster. Each record says what it costs.
const (
	workNodes, workTasks = 4, 2
	workRecord           = 1 << 10
	workBlock            = 8 << 20
)

// storeWork stores so many blocks of records, which take total to get through. Their
// weights, by how far into the file they are, say how that is shared.
func (r *rig) storeWork(ctx context.Context, blocks int, total time.Duration, weight func(position float64) float64) (records int, err error) {
	records = blocks * workBlock / workRecord
	var sum float64
	for i := range records {
		sum += weight(float64(i) / float64(records))
	}
	return records, r.generate(ctx, "/work", &client.CreateOptions{BlockSize: workBlock}, func(w *bufio.Writer) {
		for i := range records {
			fmt.Fprintf(w, "%-*.6f\n", workRecord-1, total.Seconds()*weight(float64(i)/float64(records))/sum)
		}
	})
}

func even(float64) float64 { return 1 }

// work runs a job over the records, on which the first node is slowdown times slower.
func (r *rig) work(ctx context.Context, w way, records, slowdown int) (finished, error) {
	job, err := r.run(ctx, fmt.Sprintf(`
stages:
- name: work
  input: /work
  split: %s
  output: /done
  run: |
    if [ $FALLOW_NODE = %s ]; then pace=%d; else pace=1; fi
    awk -v pace=$pace '
      { owed += $1 * pace; if (owed >= 0.05) { system("sleep " owed); owed = 0 } }
      END { print NR }'`, w.split, nodeName(0), slowdown))
	if err != nil {
		return job, err
	}
	done := 0
	err = r.scan(ctx, "/done", func(line []byte) {
		n, _ := strconv.Atoi(string(line))
		done += n
	})
	if err == nil && done != records {
		err = fmt.Errorf("the job got through %d records of %d", done, records)
	}
	return job, err
}

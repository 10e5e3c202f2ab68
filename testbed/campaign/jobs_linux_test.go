package campaign

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/client"
)

// A jobKind sums the input's values by key, so any row that is lost or counted
// twice shows. Its spec has a place for the output folder.
type jobKind struct{ figure, filename, spec string }

// The tasks linger, so that faults find them running.
var jobKinds = []jobKind{
	{"shuffle jobs", "sum.yaml", `name: sum
stages:
  - name: split
    input: /input/*.csv
    split: %[2]s
    run: tr , '\t'; sleep 0.5
  - name: sum
    from: split
    tasks: 2
    run: awk '{ sum[$1] += $2 } END { for (key in sum) print key "," sum[key] }'; sleep 0.5
    output: %[1]s
`},
	{"SQL jobs", "sum.sql", `COPY (
	SELECT key, sum(value) FROM read_csv('/input/*.csv', header = false, columns = {key: 'VARCHAR', value: 'BIGINT'}) GROUP BY key
) TO '%[1]s' (FORMAT csv, HEADER false);
`},
}

type job struct{ ID, Figure, Output string }

const inputFiles, inputRows, inputKeys = 3, 4000, 101

func inputRow(i int) (key string, value int) { return fmt.Sprint("k", i*i%inputKeys), 1 + i }

func storeInput(ctx context.Context, c *client.Client) error {
	for n := range inputFiles {
		var text []byte
		for i := range inputRows {
			key, value := inputRow(n*inputRows + i)
			text = fmt.Appendf(text, "%s,%d\n", key, value)
		}
		out, err := c.Create(ctx, fmt.Sprintf("/input/%d.csv", n), nil)
		if err != nil {
			return err
		}
		_, err = out.Write(text)
		if err := errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
	return nil
}

func checkSums(output string) error {
	sums := map[string]int{}
	for i := range inputFiles * inputRows {
		key, value := inputRow(i)
		sums[key] += value
	}
	var want []string
	for key, sum := range sums {
		want = append(want, fmt.Sprintf("%s,%d\n", key, sum))
	}
	slices.Sort(want)
	if got := slices.Sorted(strings.Lines(output)); !slices.Equal(got, want) {
		return fmt.Errorf("its output is %q, not %q", got, want)
	}
	return nil
}

// runJobs runs one job at a time. The audit judges them.
func (w *worker) runJobs(k jobKind) {
	for i, more := 0, true; more; i, more = i+1, w.rest(2*time.Second) {
		j := job{Figure: k.figure, Output: fmt.Sprintf("/output/%s-%d", w.name, i)}
		split := []client.Split{client.SplitSlices, client.SplitBlocks}[i%2]
		var err error
		if j.ID, err = w.Submit(w.ctx, k.filename, fmt.Appendf(nil, k.spec, j.Output, split)); !w.ok(err) {
			continue
		}
		w.Submitted = append(w.Submitted, j)
		for w.rest(300 * time.Millisecond) {
			if state, err := w.Job(w.ctx, j.ID); w.ok(err) && state.State.Ended() {
				break
			}
		}
	}
}

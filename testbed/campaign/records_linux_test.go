package campaign

import (
	"bytes"
	"fmt"
	"time"
)

// A recordWriter is one opening of a shared file. It ends at its first failure.
type recordWriter struct {
	File, Name     string
	Acked, Written int
}

func (r *recordWriter) record(n int) []byte {
	head := fmt.Sprintf("%s %d ", r.Name, n)
	size := 1 + 16*int64(content(head, 0, 1)[0])
	return fmt.Appendf(nil, "%s%x\n", head, content(head, 0, size))
}

func (w *worker) appendRecords() {
	for w.rest(100 * time.Millisecond) {
		r := &recordWriter{File: epoch("/records", 30*time.Second), Name: fmt.Sprint(w.name, "-", len(w.Writers))}
		out, err := w.AppendShared(w.ctx, r.File)
		if !w.ok(err) {
			continue
		}
		w.Writers = append(w.Writers, r)
		for r.Acked < 25 && w.rest(200*time.Millisecond) {
			r.Written++
			n, err := out.Write(r.record(r.Acked))
			if !w.ok(err) || !w.ok(out.Sync()) {
				break
			}
			r.Acked++
			w.work.add("records", 1)
			w.work.add("bytes acknowledged", int64(n))
		}
		if r.Acked == r.Written {
			w.ok(out.Close())
		}
		out.Abort()
	}
}

// checkRecords wants each writer's records whole, once and in order, with all that
// were acknowledged, and nothing else. It returns the size of those.
func checkRecords(data []byte, writers []*recordWriter) (acked int64, err error) {
	byName, seen := map[string]*recordWriter{}, map[string]int{}
	for _, r := range writers {
		byName[r.Name] = r
	}
	for line := range bytes.Lines(data) {
		name, _, _ := bytes.Cut(line, []byte(" "))
		r := byName[string(name)]
		if r == nil || seen[r.Name] == r.Written || !bytes.Equal(line, r.record(seen[r.Name])) {
			return 0, fmt.Errorf("%.40q is torn, repeated or out of turn", line)
		}
		if seen[r.Name]++; seen[r.Name] <= r.Acked {
			acked += int64(len(line))
		}
	}
	for _, r := range writers {
		if seen[r.Name] < r.Acked {
			return 0, fmt.Errorf("it has %d of the %d records of %s", seen[r.Name], r.Acked, r.Name)
		}
	}
	return acked, nil
}

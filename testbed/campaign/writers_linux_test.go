package campaign

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/fallow/fallow/client"
)

// keepRecent is how many files a worker keeps before it reads them back and
// removes them. One in keepEvery stays to the end.
const keepRecent, keepEvery = 40, 8

func (w *worker) create(coded bool) (*file, *client.Writer) {
	f := newFile(fmt.Sprintf("/files/%s/%d", w.name, len(w.Files)))
	w.Files = append(w.Files, f)
	opts := &client.CreateOptions{BlockSize: 192 << 10 << w.rng.IntN(3)}
	if coded {
		opts.Coding = &client.Coding{Data: 3, Parity: 2, StripeSize: 16 << 10}
	}
	out, err := w.Create(w.ctx, f.Origin, opts)
	// Nodes that are taken for dead may leave too few for the coding.
	tooFew := coded && errors.Is(err, fs.ErrInvalid) && strings.Contains(err.Error(), "nodes that lend space")
	if tooFew || !w.ok(err) {
		return f, nil
	}
	return f, out
}

// add writes n more bytes, and has commit acknowledge them.
func (w *worker) add(f *file, out *client.Writer, n int64, commit func() error) bool {
	f.Written = f.Acked + n
	defer w.noteDelay(f.Origin, time.Now())
	_, err := out.Write(content(f.Origin, f.Acked, f.Written))
	if !w.ok(err) || !w.ok(commit()) {
		out.Abort()
		return false
	}
	f.Acked, f.Optional = f.Written, false
	w.work.add("bytes acknowledged", n)
	return true
}

// putFiles writes whole files, renames them, and later removes most.
func (w *worker) putFiles() {
	for i := 0; w.rest(250 * time.Millisecond); i++ {
		coded, size, figure := i%2 == 1, 1+w.rng.Int64N(1<<w.rng.IntN(21)), "replicated files"
		if coded {
			size, figure = size+48<<10, "coded files" // a smaller one would be replicated
		}
		if f, out := w.create(coded); out != nil && w.add(f, out, size, out.Close) {
			w.work.add(figure, 1)
			f.Names = append(f.Names, f.Origin+".done")
			if w.ok(w.Rename(w.ctx, f.Names[0], f.Names[1])) {
				f.Former, f.Names = f.Names[:1:1], f.Names[1:]
			}
		}
		if old := i - keepRecent; old >= 0 && old/2%keepEvery != 0 {
			w.retire(w.Files[old])
		}
	}
}

// retire removes a file if it can be read back now. If not, it stays to the end.
func (w *worker) retire(f *file) {
	if f.Optional || len(f.Names) > 1 {
		return
	}
	switch err := f.check(reader(w.ctx, w.Client)); {
	case errors.Is(err, errWrong):
		w.findings.add(dataLost, "%v", err)
	case errors.Is(err, client.ErrLost): // its nodes may only have been taken for dead
	case w.ok(err):
		w.work.add("bytes read back", f.Acked)
		f.Optional, f.Acked = true, 0
		if w.ok(w.Remove(w.ctx, f.Names[0])) {
			f.Former, f.Names = append(f.Former, f.Names...), nil
		}
	}
}

// keepWriting holds each file open through many faults.
func (w *worker) keepWriting() {
	for i := w.rng.IntN(2); w.rest(100 * time.Millisecond); i++ {
		coded := i%2 == 1
		f, out := w.create(coded)
		for syncs := 0; out != nil; syncs++ {
			size := 1 + w.rng.Int64N(16<<10)
			if coded && w.rng.IntN(8) > 0 {
				size = 48 << 10 // a whole stripe, so that the block can grow
			}
			if syncs == 50 || !w.rest(300*time.Millisecond) {
				w.add(f, out, size, out.Close)
				break
			} else if !w.add(f, out, size, out.Sync) {
				break
			}
			w.work.add("syncs", 1)
		}
	}
}

// appendToFiles opens a file anew for each piece, until it is large or a call fails.
func (w *worker) appendToFiles() {
	for w.rest(100 * time.Millisecond) {
		f, out := w.create(false)
		if out == nil || !w.add(f, out, 0, out.Close) {
			continue
		}
		for f.Acked < 1<<20 && w.rest(300*time.Millisecond) {
			out, err := w.Append(w.ctx, f.Origin)
			if !w.ok(err) || !w.add(f, out, 1+w.rng.Int64N(20<<10), out.Close) {
				break
			}
			w.work.add("appends", 1)
		}
	}
}

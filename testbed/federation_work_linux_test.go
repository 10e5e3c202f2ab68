package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fallow/fallow/client"
)

// overSegment is more than a client sends at once, so that a part is stored before its Sync.
const overSegment = 16<<20 + 1000

// A workload uses one folder through both routers. None of its calls may fail, and one that
// took effect twice would: as a name that is taken or gone, or as bytes that come again.
type workload struct {
	f       *federation
	ctx     context.Context
	dir     string
	clients [2]*client.Client

	halt    chan struct{}
	workers sync.WaitGroup
	rounds  []*atomic.Int64 // that each worker has done
	failure atomic.Pointer[error]

	closing []func()
	want    []map[string]string // the folder's entries, as each worker has left its own
	records [][]string          // in the shared file, by writer
}

const isFolder = "(a folder)"

// newWorkload starts the workers that have files open, and name no path after that.
func (f *federation) newWorkload(dir string, large bool) *workload {
	w := &workload{f: f, dir: dir, clients: [2]*client.Client{f.dial("r1"), f.dial("r2")}, halt: make(chan struct{})}
	ctx, cancel := context.WithCancel(f.Context())
	w.ctx = ctx
	f.Cleanup(func() {
		cancel()
		w.workers.Wait()
	})
	w.read()
	w.records = make([][]string, len(w.clients)+1)
	for i := range w.clients {
		w.appendAlone(i)
		w.appendShared(i)
	}
	w.holdRecord(large)
	return w
}

func (w *workload) repeat(round func(n int) error) {
	rounds := new(atomic.Int64)
	w.rounds = append(w.rounds, rounds)
	w.workers.Go(func() {
		for n := 0; ; n++ {
			if err := round(n); err != nil {
				w.failure.CompareAndSwap(nil, &err)
				return
			}
			rounds.Add(1)
			select {
			case <-time.After(rand.N(400 * time.Millisecond)):
			case <-w.halt:
				return
			}
		}
	})
}

func (w *workload) entries() map[string]string {
	w.want = append(w.want, map[string]string{})
	return w.want[len(w.want)-1]
}

func put(ctx context.Context, cl *client.Client, path, text string, opts *client.CreateOptions) error {
	file, err := cl.Create(ctx, path, opts)
	if err != nil {
		return err
	}
	_, err = io.WriteString(file, text)
	return errors.Join(err, file.Close())
}

func synced(file *client.Writer, text string) error {
	_, err := io.WriteString(file, text)
	return errors.Join(err, file.Sync())
}

// read has one reader that never rests, and one that starts when the blocks it knows of are gone.
func (w *workload) read() {
	text := strings.Repeat(w.dir+" is read\n", 2000)
	w.f.must(put(w.ctx, w.clients[0], w.dir+"/read", text, &client.CreateOptions{BlockSize: 16 << 10}))
	w.entries()["read"] = text
	reader := func(cl *client.Client) func(int) error {
		file, err := cl.Open(w.ctx, w.dir+"/read")
		w.f.must(err)
		return func(int) error {
			got := make([]byte, len(text))
			if _, err := file.ReadAt(got, 0); string(got) != text {
				return errors.Join(errors.New("an open file has not been read as it was written"), err)
			}
			return nil
		}
	}
	w.repeat(reader(w.clients[0]))
	late := reader(w.clients[1])
	w.closing = append(w.closing, func() { w.f.must(late(0)) })
}

func (w *workload) appendAlone(i int) {
	name, want := fmt.Sprint("log", i), w.entries()
	file, err := w.clients[i].Create(w.ctx, w.dir+"/"+name, nil)
	w.f.must(err)
	w.repeat(func(n int) error {
		want[name] += fmt.Sprintln(n)
		return synced(file, fmt.Sprintln(n))
	})
	w.closing = append(w.closing, func() { w.f.must(file.Close()) })
}

func (w *workload) appendShared(i int) {
	file, err := w.clients[i].AppendShared(w.ctx, w.dir+"/shared")
	w.f.must(err)
	w.repeat(func(n int) error {
		w.records[i] = append(w.records[i], fmt.Sprintln(i, n))
		return synced(file, fmt.Sprintln(i, n))
	})
	w.closing = append(w.closing, func() { w.f.must(file.Close()) })
}

// hold writes the start of a text now, and its end when all is over.
func (w *workload) hold(file *client.Writer, start string, large bool) (text string) {
	if large {
		start += strings.Repeat("1234567", overSegment/7)
	}
	_, err := io.WriteString(file, start)
	w.f.must(err)
	w.closing = append(w.closing, func() { w.f.must(errors.Join(synced(file, "end\n"), file.Close())) })
	return start + "end\n"
}

func (w *workload) holdRecord(large bool) {
	file, err := w.clients[0].AppendShared(w.ctx, w.dir+"/shared")
	w.f.must(err)
	last := len(w.records) - 1
	w.records[last] = []string{w.hold(file, fmt.Sprint(last, " "), large)}
}

// useNames adds the workers that need the folder to keep its path.
func (w *workload) useNames(large bool) *workload {
	file, err := w.clients[1].Create(w.ctx, w.dir+"/unsynced", nil)
	w.f.must(err)
	w.entries()["unsynced"] = w.hold(file, "start", large)
	for i := range w.clients {
		w.changeNames(i)
	}
	return w
}

// changeNames also looks, through the other router, whether each change shows at once.
func (w *workload) changeNames(i int) {
	cl, other, want := w.clients[i], w.clients[1-i], w.entries()
	w.repeat(func(n int) (err error) {
		var name string
		named := func(n int) string { return fmt.Sprint("name", i, "-", n) }
		switch name = named(n); n % 5 {
		case 0, 1:
			want[name], err = name, put(w.ctx, cl, w.dir+"/"+name, name, nil)
		case 2:
			want[name], err = want[named(n-2)], cl.Rename(w.ctx, w.dir+"/"+named(n-2), w.dir+"/"+name)
			delete(want, named(n-2))
		case 3:
			name = named(n - 2)
			err = cl.Remove(w.ctx, w.dir+"/"+name)
			delete(want, name)
		case 4:
			want[name], err = isFolder, cl.Mkdir(w.ctx, w.dir+"/"+name, 0o755)
		}
		if err != nil {
			return err
		}
		_, err = other.Stat(w.ctx, w.dir+"/"+name)
		if _, there := want[name]; there && err != nil || !there && !errors.Is(err, fs.ErrNotExist) {
			return errors.Join(fmt.Errorf("a change to %s does not show", name), err)
		}
		return nil
	})
}

// awaitProgress waits until every worker has done a round that it had yet to begin.
func (w *workload) awaitProgress() {
	w.f.Helper()
	var goals []int64
	for _, rounds := range w.rounds {
		goals = append(goals, rounds.Load()+2)
	}
	w.f.soon(func() error {
		w.checkFailure()
		for i, rounds := range w.rounds {
			if rounds.Load() < goals[i] {
				return fmt.Errorf("worker %d in %s is stuck", i, w.dir)
			}
		}
		return nil
	})
}

func (w *workload) checkFailure() {
	if err := w.failure.Load(); err != nil {
		w.f.Fatal(*err)
	}
}

// check ends the work, and compares the folder, which is now at dir, with all that was
// acknowledged. It leaves that empty, and returns how many rounds there have been.
func (w *workload) check(dir string) (rounds int64) {
	f, cl := w.f, w.clients[0]
	f.Helper()
	close(w.halt)
	w.workers.Wait()
	w.checkFailure()
	for _, finish := range w.closing {
		finish()
	}
	got, want := map[string]string{}, map[string]string{}
	entries, err := cl.ReadDir(w.ctx, dir)
	f.must(err)
	for _, e := range entries {
		text := []byte(isFolder)
		if !e.IsDir() {
			text, err = fs.ReadFile(cl.FS(w.ctx), dir[1:]+"/"+e.Name())
		}
		got[e.Name()] = string(text)
		f.must(errors.Join(err, cl.Remove(w.ctx, dir+"/"+e.Name())))
	}
	records := make([][]string, len(w.records))
	for line := range strings.Lines(got["shared"]) {
		writer := min(int(line[0]-'0'), len(records)-1)
		records[writer] = append(records[writer], line)
	}
	if delete(got, "shared"); !slices.EqualFunc(records, w.records, slices.Equal) {
		f.Fatalf("%s/shared holds %.20q, want %.20q", dir, records, w.records)
	}
	for _, part := range w.want {
		maps.Copy(want, part)
	}
	if !maps.Equal(got, want) {
		f.Fatalf("%s holds %.300q, want %.300q", dir, got, want)
	}
	for _, n := range w.rounds {
		rounds += n.Load()
	}
	f.must(errors.Join(cl.Close(), w.clients[1].Close()))
	return rounds
}

package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/wire"
)

// TestFiles shares a cluster among the tests that do it no harm.
func TestFiles(t *testing.T) {
	c := start(t, 3)
	c.run("fs.FS", testFS)
	c.run("ranges", testRanges)
	c.run("pages", testPages)
	c.run("segments", testSegments)
	c.run("append and sync", testAppendAndSync)
	c.run("racing creators", testRacingCreators)
	c.run("attributes", testAttributes)
	c.run("bad input", testBadInput)
}

func testFS(c cluster) {
	names := []string{"tree/empty", "tree/a b/ü.txt", "tree/a/b/c/deep", "tree/a-"}
	// TestFS reads each file several times, a byte or two a call. One crosses a block's end.
	sizes := []int{0, 1, 100, 4100}
	if testing.Short() {
		sizes[3] = 200
	}
	for i, name := range names {
		c.put(name, random(sizes[i]), &client.CreateOptions{BlockSize: 4096})
	}
	c.must(c.Client.Mkdir(c.t.Context(), "tree/bare", 0o755))
	c.must(fstest.TestFS(c.Client.FS(c.t.Context()), names...))
}

func testRanges(c cluster) {
	const block = 2*chunkSize + 100
	data := random(2*block + chunkSize)
	c.put("ranges", data, &client.CreateOptions{BlockSize: block})
	f, err := c.Client.Open(c.t.Context(), "ranges")
	c.must(err)
	var edges []int
	for _, edge := range []int{1, chunkSize, 2 * chunkSize, block, block + chunkSize, 2 * block, len(data)} {
		edges = append(edges, edge-1, edge, edge+1)
	}
	for i, from := range edges {
		for _, to := range edges[i+1:] {
			want, wantErr := data[min(from, len(data)):min(to, len(data))], error(nil)
			if to > len(data) {
				wantErr = io.EOF
			}
			got := make([]byte, to-from)
			if n, err := f.ReadAt(got, int64(from)); !errors.Is(err, wantErr) || !bytes.Equal(got[:n], want) {
				c.t.Fatalf("bytes %d to %d: read %d with error %v", from, to, n, err)
			}
		}
	}
}

// testPages has more blocks and more entries than one reply holds.
func testPages(c cluster) {
	data := random(65*4096 + 1)
	c.put("pages/blocks", data, &client.CreateOptions{BlockSize: 4096, Replicas: 1})
	c.expect("pages/blocks", data)
	if blocks := c.blocks("pages/blocks"); len(blocks) != 66 || blocks[65].Offset != 65*4096 || blocks[65].Length != 1 {
		c.t.Errorf("got blocks %v", blocks)
	}

	var making errgroup.Group
	for i := range 1001 {
		making.Go(func() error { return c.Client.MkdirAll(c.t.Context(), fmt.Sprintf("pages/entries/%04d", i), 0o755) })
	}
	c.must(making.Wait())
	if entries, err := c.Client.ReadDir(c.t.Context(), "pages/entries"); err != nil || len(entries) != 1001 || entries[1000].Name() != "1000" {
		c.t.Errorf("listed %d entries, with error %v", len(entries), err)
	}
}

// testSegments fills each of a writer's two buffers, and the first once more.
func testSegments(c cluster) {
	data := random(2*wire.MaxSegment + 1<<20)
	w := c.create("segments", &client.CreateOptions{BlockSize: 20 << 20, Replicas: 1})
	for part := range slices.Chunk(data, 3<<20+1) {
		c.write(w, part)
	}
	_, err := c.read("segments")
	c.fails(err, fs.ErrNotExist)
	c.must(w.Close())

	f, err := c.Client.Open(c.t.Context(), "segments")
	c.must(err)
	got := bytes.NewBuffer(make([]byte, 0, len(data)))
	if n, err := f.WriteTo(got); err != nil || !bytes.Equal(got.Bytes(), data) {
		c.t.Errorf("copied %d bytes with error %v; want %d, or other ones", n, err, len(data))
	}
}

func testAppendAndSync(c cluster) {
	data, size := random(3*chunkSize), 0
	w := c.create("log", &client.CreateOptions{BlockSize: 2 * chunkSize})
	c.must(w.Sync())
	for _, next := range []int{1, chunkSize - 1, chunkSize, chunkSize + 1, 2 * chunkSize, len(data)} {
		c.write(w, data[size:next])
		c.expect("log", data[:size])
		c.must(w.Sync())
		c.expect("log", data[:next])
		size = next

		_, err := c.Client.Append(c.t.Context(), "log")
		c.fails(err, client.ErrLeased)
		c.write(w, []byte("dropped"))
		w.Abort()
		w, err = c.Client.Append(c.t.Context(), "log")
		c.must(err)
	}
	c.must(w.Close())
	c.expect("log", data)
	if blocks := c.blocks("log"); len(blocks) != 2 {
		c.t.Errorf("appending made the blocks %v", blocks)
	}
}

func testRacingCreators(c cluster) {
	first, second := c.create("contested", nil), c.create("contested", nil)
	c.write(first, []byte("first"))
	c.write(second, []byte("second"))
	c.must(second.Close())
	c.fails(first.Close(), fs.ErrExist)
	c.expect("contested", []byte("second"))
}

func TestInterruptedPutLeavesTheOldFile(t *testing.T) {
	c := start(t, 1)
	c.put("kept", []byte("old"), nil)
	ctx, cancel := context.WithCancel(c.t.Context())
	w, err := c.Client.Create(ctx, "kept", &client.CreateOptions{Overwrite: true})
	c.must(err)
	c.write(w, make([]byte, wire.MaxSegment+1))
	c.stores(2)
	cancel()
	c.fails(w.Close(), context.Canceled)
	c.expect("kept", []byte("old"))
	c.stores(1)

	w = c.create("never/there", nil)
	c.write(w, []byte("half"))
	w.Abort()
	_, err = c.Client.Stat(c.t.Context(), "never")
	c.fails(err, fs.ErrNotExist)
	c.fails(w.Close(), fs.ErrClosed)
}

func TestOpenFileKeepsItsIdentity(t *testing.T) {
	c := start(t, 1)
	ctx := c.t.Context()
	w := c.create("moving/file", nil)
	c.write(w, []byte("one"))
	c.must(w.Sync())
	f, err := c.Client.Open(ctx, "moving/file")
	c.must(err)
	c.must(c.Client.Rename(ctx, "moving", "moved"))
	c.put("moving/file", []byte("another"), nil)
	c.write(w, []byte("two"))
	c.must(w.Close())
	c.expect("moved/file", []byte("onetwo"))
	if got, err := io.ReadAll(f); err != nil || string(got) != "one" {
		c.t.Errorf("read %q with error %v", got, err)
	}

	c.fails(c.Client.Rename(ctx, "moving/file", "moved/file"), fs.ErrExist)
	c.must(c.Client.Replace(ctx, "moving/file", "moved/file"))
	c.stores(1)
	_, err = f.ReadAt(make([]byte, 1), 0)
	c.fails(err, fs.ErrNotExist)
}

func testAttributes(c cluster) {
	ctx, then := c.t.Context(), time.Unix(1e9, 1)
	c.put("attributes/file", random(10), &client.CreateOptions{Replicas: 2})
	c.must(errors.Join(
		c.Client.Chmod(ctx, "attributes", fs.ModeSticky|0o770), c.Client.Chown(ctx, "attributes", "ann", ""),
		c.Client.Chown(ctx, "attributes", "", "staff"), c.Client.SetModTime(ctx, "attributes", then),
	))
	info, err := c.Client.Stat(ctx, "attributes")
	c.must(err)
	if info.Mode() != fs.ModeDir|fs.ModeSticky|0o770 || info.Owner() != "ann" || info.Group() != "staff" || !info.ModTime().Equal(then) {
		c.t.Errorf("got %s of %s:%s", fs.FormatFileInfo(info), info.Owner(), info.Group())
	}
	if usage, err := c.Client.Usage(ctx, "attributes"); err != nil || usage != (client.Usage{Files: 1, Folders: 1, Bytes: 10, Stored: 20}) {
		c.t.Errorf("got usage %+v and error %v", usage, err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func testBadInput(c cluster) {
	ctx, cl, closed := c.t.Context(), c.Client, c.Dial()
	c.must(closed.Close())
	c.put("bad/file", nil, nil)
	for name, test := range map[string][2]error{
		"empty path":      {errorOf(cl.Stat(ctx, "")), fs.ErrInvalid},
		"not UTF-8":       {errorOf(cl.Stat(ctx, "\xff")), fs.ErrInvalid},
		"NUL":             {errorOf(cl.Create(ctx, "a\x00b", nil)), fs.ErrInvalid},
		"replicas":        {errorOf(cl.Create(ctx, "new", &client.CreateOptions{Replicas: -1})), fs.ErrInvalid},
		"block size":      {errorOf(cl.Create(ctx, "new", &client.CreateOptions{BlockSize: 1})), fs.ErrInvalid},
		"no replicas":     {cl.SetReplicas(ctx, "bad/file", 0), fs.ErrInvalid},
		"zero time":       {cl.SetModTime(ctx, "bad/file", time.Time{}), fs.ErrInvalid},
		"into itself":     {cl.Rename(ctx, "bad", "bad/inside"), fs.ErrInvalid},
		"exists":          {errorOf(cl.Create(ctx, "bad/file", nil)), fs.ErrExist},
		"missing":         {errorOf(cl.Append(ctx, "bad/missing")), fs.ErrNotExist},
		"under a file":    {errorOf(cl.Create(ctx, "bad/file/new", nil)), client.ErrNotDir},
		"list a file":     {errorOf(cl.ReadDir(ctx, "bad/file")), client.ErrNotDir},
		"open a folder":   {errorOf(cl.Open(ctx, "bad")), client.ErrIsDir},
		"over a folder":   {errorOf(cl.Create(ctx, "bad", &client.CreateOptions{Overwrite: true})), client.ErrIsDir},
		"not empty":       {cl.Remove(ctx, "bad"), client.ErrNotEmpty},
		"Fallow's own":    {cl.MkdirAll(ctx, "/.fallow/mine", 0o755), fs.ErrPermission},
		"after the close": {errorOf(closed.Stat(ctx, "bad")), fs.ErrClosed},
	} {
		if _, ok := errors.AsType[*fs.PathError](test[0]); !ok || !errors.Is(test[0], test[1]) {
			c.t.Errorf("%s: got error %v, want a path error with %v", name, test[0], test[1])
		}
	}
}

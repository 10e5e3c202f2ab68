package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/wire"
)

func (c cluster) share(name string) *client.Writer {
	c.t.Helper()
	w, err := c.Client.AppendShared(c.t.Context(), name)
	c.must(err)
	return w
}

func TestManyAppendersOutliveANodeAndTheServer(t *testing.T) {
	const each = 3
	writers := 100
	if daemontest.Long() {
		writers = 1000
	}
	c := start(t, 5)
	line := func(writer, n int) string { return fmt.Sprintln(writer, n, strings.Repeat("x", writer*(n+1)%700)) }
	open := make([]*client.Writer, writers)
	var opening, appending errgroup.Group
	for i := range open {
		opening.Go(func() (err error) {
			open[i], err = c.Client.AppendShared(t.Context(), "/logs/all")
			return err
		})
	}
	c.must(opening.Wait())

	var done atomic.Int64
	for i, w := range open {
		appending.Go(func() error {
			for n := range each {
				_, err := w.Write([]byte(line(i, n)))
				if err := errors.Join(err, w.Sync()); err != nil {
					return err
				}
				switch int(done.Add(1)) {
				case writers:
					err = c.StopNode("n1")
				case 2 * writers:
					err = c.restartServer()
				}
				if err != nil {
					return err
				}
			}
			return w.Close()
		})
	}
	c.must(appending.Wait())

	got, err := c.read("logs/all")
	c.must(err)
	next, lines := make([]int, writers), 0
	for l := range strings.Lines(string(got)) {
		var writer int
		if _, err := fmt.Sscan(l, &writer); err != nil || l != line(writer, next[writer]) {
			t.Fatalf("record %d is %q: torn, repeated or out of its writer's order", lines, l)
		}
		next[writer]++
		lines++
	}
	if lines != writers*each {
		t.Fatalf("the file has %d records, want %d", lines, writers*each)
	}
}

func TestRecordsMixWithOtherWrites(t *testing.T) {
	c := start(t, 5)
	for name, opts := range map[string]*client.CreateOptions{"replicas": {BlockSize: 64 << 10}, "coded": threePlusTwo()} {
		c.run(name, func(c cluster) {
			first, long := random(200_000), random(17<<20)
			if opts.Coding == nil {
				long = long[:300_000]
			}
			c.put(name, first, opts)
			a, b, dropped := c.share(name), c.share(name), c.share(name)
			c.write(a, long)
			c.write(dropped, long)
			c.write(b, []byte("short"))
			c.must(b.Sync())
			c.expect(name, append(bytes.Clone(first), "short"...))
			c.must(a.Close())
			dropped.Abort()
			c.fails(c.Client.Recode(t.Context(), name, &client.CreateOptions{Replicas: 3}), client.ErrLeased)
			c.write(b, []byte("again"))
			c.must(b.Close())

			w, err := c.Client.Append(t.Context(), name)
			c.must(err)
			c.write(w, []byte("alone"))
			c.must(w.Close())
			want := bytes.Join([][]byte{first, []byte("short"), long, []byte("againalone")}, nil)
			c.expect(name, want)
			c.healed()

			c.must(c.Client.Recode(t.Context(), name, &client.CreateOptions{Replicas: 3}))
			c.expect(name, want)
			c.must(c.Client.RemoveAll(t.Context(), name))
			c.stores(0)
		})
	}
}

func TestRecordsKeepToTheQuota(t *testing.T) {
	c := start(t, 5)
	c.put("d/f", random(300*cell), threePlusTwo())
	space := int64((500 + 3*100) * cell) // the shards, and three replicas of 100 cells
	_, err := client.FilesOf(c.Client).SetQuota(t.Context(), &wire.SetQuotaRequest{Path: "/d", MaxSpace: &space})
	c.must(err)
	w := c.share("d/f")
	c.write(w, random(100*cell))
	c.must(w.Sync())
	c.write(w, []byte("x"))
	c.fails(w.Close(), client.ErrNoSpace)
	c.expect("d/f", append(random(300*cell), random(100*cell)...))
}

func TestRecordsOutliveADrainAWipeAndTheTrash(t *testing.T) {
	c := start(t, 5)
	ctx, files := t.Context(), client.FilesOf(c.Client)
	_, err := files.SetTrash(ctx, &wire.SetTrashRequest{On: true})
	c.must(err)
	var want []byte
	writers := []*client.Writer{c.share("log"), c.share("log")}
	add := func() {
		for i, w := range writers {
			record := fmt.Appendln(nil, "writer", i, "at", len(want))
			c.write(w, record)
			c.must(w.Sync())
			want = append(want, record...)
		}
	}
	add()
	c.drain(c.holders("log")[0])
	add()
	c.must(c.Reimage(ctx, c.holders("log")[0]))
	add()
	c.healed()
	c.expect("log", want)

	c.must(c.Client.Trash(ctx, "log", false))
	c.write(writers[0], []byte("too late"))
	c.fails(writers[0].Close(), fs.ErrNotExist)
	writers[1].Abort()
	trash, err := files.ListTrash(ctx, &wire.ListTrashRequest{})
	c.must(err)
	_, err = files.Restore(ctx, &wire.RestoreRequest{Id: trash.Items[0].Id, To: "/log"})
	c.must(err)
	c.expect("log", want)
	c.must(c.Client.RemoveAll(ctx, "log"))
	c.stores(0)
}

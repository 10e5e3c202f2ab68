package router_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func put(t *testing.T, c *client.Client, p string, data []byte, opts *client.CreateOptions) {
	t.Helper()
	w := must(c.Create(t.Context(), p, opts))
	must(w.Write(data))
	must(0, w.Close())
}

// homeOf returns the subcluster whose nodes have a file's first block.
func homeOf(t *testing.T, c *client.Client, p string) string {
	t.Helper()
	home, _, _ := strings.Cut(must(c.Blocks(t.Context(), p))[0].Copies[0].Node, "-")
	return home
}

func refused(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("the error is %v, want %v with %q", err, kind, text)
	}
}

func failure[T any](_ T, err error) error { return err }

func TestFederation(t *testing.T) {
	t.Parallel()
	f := daemontest.Federate(t, 3, "east")
	run := func(name string, test func(*testing.T, *daemontest.Federation)) {
		t.Run(name, func(t *testing.T) { test(t, f.For(t)) })
	}
	run("a move keeps all", moveKeepsAll) // before a mount of main's root shows it
	run("edits follow a move", editsFollowAMove)
	run("stand-ins keep others out", standInsKeepOthersOut)
	run("a rename heeds quotas", renameHeedsQuotas)
	run("an alias follows its target", aliasFollowsItsTarget)
	run("no move loses own data", noMoveLosesOwnData)
	run("a spread folder is paged", spreadFolderIsPaged)
	run("renames make no cycle", renamesMakeNoCycle)
}

// A subcluster that goes down just after a folder has left it has no say in that folder, nor in
// the files that others have.
func TestSourceThatIsDownHoldsUpNothing(t *testing.T) {
	t.Parallel()
	ctx, f := t.Context(), daemontest.Federate(t, 1, "east", "west")
	c, east := f.Client, f.Subclusters["east"]
	f.Mount("/data", "east")
	f.Mount("/west", "west")
	put(t, c, "/data/file", nil, nil)
	stopped := make(chan error, 1)
	f.Router.OnStep(func(op *record.Operation) {
		if op.Step == record.Operation_THAWED && op.Source == "east" {
			stopped <- east.StopServer()
		}
	})
	move := must(f.Mounts.Move(ctx, &wire.MoveRequest{Path: "/data", Subcluster: "main"}))
	f.Must(<-stopped)

	f.Must(c.Rename(ctx, "/data/file", "/west/file"))
	w := must(c.Append(ctx, "/west/file"))
	f.Must(c.Remove(ctx, "/west/file"))
	refused(t, w.Close(), fs.ErrNotExist, "")

	files := wire.NewFilesClient(f.Router.Conn())
	must(files.SetTrash(ctx, &wire.SetTrashRequest{On: true}))
	put(t, c, "/west/old", nil, nil)
	f.Must(c.Trash(ctx, "/west/old", false))
	if trash := must(files.ListTrash(ctx, &wire.ListTrashRequest{})); len(trash.Items) != 1 || len(trash.Absent) != 1 || trash.Absent[0].Subcluster != "east" {
		t.Errorf("the trash is %v", trash)
	}

	f.Must(east.StartServer(ctx))
	if m := f.AwaitMove(move.Id); m.Step != "done" || must(east.Client.Usage(ctx, "/")).Files != 0 {
		t.Errorf("the move has ended as %v, and east has %+v", m, must(east.Client.Usage(ctx, "/")))
	}
}

func moveKeepsAll(t *testing.T, f *daemontest.Federation) {
	ctx, c, data := t.Context(), f.Client, make([]byte, 700<<10)
	must(rand.NewChaCha8([32]byte{}).Read(data))
	coding, files := &client.Coding{Data: 2, Parity: 1, StripeSize: 16 << 10}, wire.NewFilesClient(f.Router.Conn())
	put(t, c, "/kept/coded", data, &client.CreateOptions{Coding: coding, BlockSize: 256 << 10})
	put(t, c, "/kept/deep/er/two", data, &client.CreateOptions{Replicas: 2, BlockSize: 100 << 10, Mode: 0o640})
	put(t, c, "/kept/empty", nil, nil)
	f.Must(errors.Join(c.SetCoding(ctx, "/kept/deep", coding), c.Chown(ctx, "/kept/deep", "web", "ops"), c.Chmod(ctx, "/kept", 0o750|fs.ModeSticky),
		c.SetModTime(ctx, "/kept/deep/er", time.Unix(1e9, 7))))
	quota := &wire.PathRequest{Path: "/kept/deep"}
	must(files.SetQuota(ctx, &wire.SetQuotaRequest{Path: quota.Path, MaxNames: new(int64(3))}))
	before := must(files.GetQuota(ctx, quota))

	for _, to := range []string{"east", "main", "east"} {
		moveAndCompare(t, f, "/kept", to)
		if after := must(files.GetQuota(ctx, quota)); !proto.Equal(before, after) || homeOf(t, c, "/kept/coded") != to {
			t.Fatalf("the quota was %v and is %v; the file is in %s, not %s", before, after, homeOf(t, c, "/kept/coded"), to)
		}
	}
	if health := must(c.Verify(ctx, "/kept")); health.Files != 3 || health.Degraded+health.Lost > 0 {
		t.Errorf("the copy is %+v", health)
	}
	refused(t, c.Mkdir(ctx, "/kept/deep/more", 0o755), client.ErrNoSpace, "quota")
	refused(t, failure(f.Subclusters["main"].Client.Stat(ctx, "/kept/coded")), fs.ErrInvalid, "is in the subcluster east")
}

func spreadFolderIsPaged(t *testing.T, f *daemontest.Federation) {
	ctx, c := t.Context(), f.Client
	f.Mount("/spread", "main", "east")
	var making errgroup.Group
	making.SetLimit(100)
	var want []string
	for i := range 2300 {
		name := fmt.Sprintf("%04d", i)
		want = append(want, name)
		making.Go(func() error { return c.Mkdir(ctx, "/spread/"+name, 0o755) })
	}
	f.Must(making.Wait())
	var got []string
	for _, e := range must(c.ReadDir(ctx, "/spread")) {
		got = append(got, e.Name())
	}
	if !slices.Equal(got, want) || must(c.Usage(ctx, "/spread")).Folders != int64(len(want))+1 {
		t.Errorf("%d of %d names are listed, and the usage is %+v", len(got), len(want), must(c.Usage(ctx, "/spread")))
	}
	for name, sub := range f.Subclusters {
		if n := len(must(sub.Client.ReadDir(ctx, "/spread"))); n < len(want)*4/10 {
			t.Errorf("%s has only %d of %d names", name, n, len(want))
		}
	}
	refused(t, c.Rename(ctx, "/spread/0001", "/spread/new"), fs.ErrInvalid, "is spread over several subclusters")
}

func standInsKeepOthersOut(t *testing.T, f *daemontest.Federation) {
	ctx, w := t.Context(), enter(t, f.Router.Admin())
	put(t, w.admin, "/private/team/notes/today", []byte("x"), nil)
	f.Must(w.admin.Chmod(ctx, "/private", 0o700))
	f.Move("/private/team/notes", "east")
	look := func() error { return failure(w.user.Open(ctx, "/private/team/notes/today")) }
	refused(t, look(), fs.ErrPermission, "etl may not enter /private ")
	f.Must(w.admin.Chmod(ctx, "/private", 0o755))
	f.Must(look())
	// Also if the change does not pass through a router.
	f.Must(f.Subclusters["main"].Client.Chmod(ctx, "/private/team", 0o750))
	refused(t, look(), fs.ErrPermission, "etl may not enter /private/team ")
}

func renameHeedsQuotas(t *testing.T, f *daemontest.Federation) {
	ctx, c := t.Context(), f.Client
	f.Mount("/limited", "east")
	must(wire.NewFilesClient(f.Router.Conn()).SetQuota(ctx, &wire.SetQuotaRequest{Path: "/limited", MaxSpace: new(int64(100))}))
	put(t, c, "/large", make([]byte, 34), nil)
	put(t, c, "/small", make([]byte, 33), nil)
	refused(t, c.Rename(ctx, "/large", "/limited/large"), client.ErrNoSpace, "the quota of /limited")
	f.Must(c.Rename(ctx, "/small", "/limited/small"))
}

func renamesMakeNoCycle(t *testing.T, f *daemontest.Federation) {
	ctx, clients := t.Context(), []*client.Client{f.Client, f.AddRouter().Dial()}
	f.Mount("/cycle/east", "east")
	for i := range 5 {
		folders := []string{fmt.Sprint("/cycle/", i), fmt.Sprint("/cycle/east/", i)}
		f.Must(errors.Join(f.Client.Mkdir(ctx, folders[0], 0o755), f.Client.Mkdir(ctx, folders[1], 0o755)))
		errs := make([]error, 2)
		var renaming sync.WaitGroup
		for j, c := range clients {
			renaming.Go(func() { errs[j] = c.Rename(ctx, folders[j], folders[1-j]+"/inner") })
		}
		renaming.Wait()
		won := slices.Index(errs, nil)
		if won < 0 || !errors.Is(errs[1-won], fs.ErrNotExist) {
			t.Fatalf("two folders that were renamed into each other: %v", errs)
		}
		must(f.Client.Stat(ctx, folders[1-won]+"/inner"))
	}
}

func aliasFollowsItsTarget(t *testing.T, f *daemontest.Federation) {
	ctx, c := t.Context(), f.Client
	put(t, c, "/linked/real/file", []byte("12345"), nil)
	must(f.Mounts.Add(ctx, &wire.Mount{Path: "/linked/alias", Alias: "/linked/real"}))
	must(f.Mounts.Add(ctx, &wire.Mount{Path: "/linked/root", RootOf: "main"}))
	f.Move("/linked/real", "east")
	f.Must(c.Rename(ctx, "/linked/alias/file", "/linked/real/renamed"))
	if home := homeOf(t, c, "/linked/alias/renamed"); home != "east" {
		t.Errorf("the alias leads to %s", home)
	}
	if usage := must(c.Usage(ctx, "/linked")); usage.Files != 1 || usage.Bytes != 5 {
		t.Errorf("one file of 5 bytes counts as %+v", usage)
	}
	refused(t, c.RemoveAll(ctx, "/linked/alias"), fs.ErrInvalid, "is a mount point")
}

func noMoveLosesOwnData(t *testing.T, f *daemontest.Federation) {
	ctx, c, east := t.Context(), f.Client, f.Subclusters["east"].Client
	put(t, east, "/both/own", []byte("east's"), nil)
	put(t, c, "/both/file", []byte("main's"), nil)
	refused(t, failure(f.Mounts.Move(ctx, &wire.MoveRequest{Path: "/both", Subcluster: "east"})), fs.ErrExist, "east has /both/own outside the federation")
	f.Mount("/theirs", "east")
	put(t, c, "/theirs/file", nil, nil)
	refused(t, c.Rename(ctx, "/theirs/file", "/both/own"), fs.ErrExist, "east has /both/own outside the federation")

	// What a subcluster had before it joins by being mounted.
	put(t, east, "/old/file", []byte("x"), nil)
	f.Must(east.Chmod(ctx, "/old", 0o711))
	f.Mount("/old", "east")
	if mode := must(c.Stat(ctx, "/old")).Mode().Perm(); mode != 0o711 || homeOf(t, c, "/old/file") != "east" {
		t.Errorf("the folder has the mode %o", mode)
	}
	w := must(c.Create(ctx, "/unwritten/file", nil))
	defer w.Abort()
	refused(t, failure(f.Mounts.Add(ctx, &wire.Mount{Path: "/unwritten", Subclusters: []string{"east"}})), fs.ErrExist, "which is being written")
}

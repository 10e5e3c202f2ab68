package router_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

var (
	seeds = flag.Int("seeds", 0, "how many runs TestFederationIsLikeOneCluster makes, if not the usual")
	steps = flag.Int("steps", 0, "how many calls each makes, likewise")
)

// A world is a cluster or a federation, as its admin and another user see it.
type world struct {
	admin, user *client.Client
	files       [2]wire.FilesClient // theirs
}

func enter(t *testing.T, admin string) world {
	cred := must(auth.Load(admin))
	conn, key := must(rpc.DialLeader(cred, time.Minute)), must(auth.NewKey())
	added := must(wire.NewClusterClient(conn).AddUser(t.Context(), &wire.AddUserRequest{Name: "etl", PublicKey: key.Public}))
	user := must(cred.As(added.Certificate, key.PEM))
	userConn := must(rpc.DialLeader(user, time.Minute))
	w := world{must(client.Dial(admin)), must(client.New(user.Marshal())), [2]wire.FilesClient{wire.NewFilesClient(conn), wire.NewFilesClient(userConn)}}
	t.Cleanup(func() { _ = errors.Join(w.admin.Close(), w.user.Close(), conn.Close(), userConn.Close()) })
	must(w.files[0].SetTrash(t.Context(), &wire.SetTrashRequest{On: true}))
	must(0, w.admin.Chmod(t.Context(), "/", 0o777))
	return w
}

// A step is a call that can be made in either world.
type step struct {
	name string
	do   func(context.Context, *client.Client) error
}

func drawStep(rng *rand.Rand, known []string) step {
	name := func() string { return string(rune('a' + rng.IntN(4))) }
	old := func() string { return known[rng.IntN(len(known))] }
	p, q, text := path.Join(old(), name()), old(), fmt.Sprint(rng.Uint32())
	if rng.IntN(4) == 0 {
		p = old()
	}
	mode := []fs.FileMode{0o777, 0o777, 0o755, 0o700, 0o777 | fs.ModeSticky}[rng.IntN(5)]
	write := func(w *client.Writer, err error) error {
		if err != nil {
			return err
		}
		_, err = io.WriteString(w, text)
		return errors.Join(err, w.Close())
	}
	choices := []struct {
		weight int
		step
	}{
		{5, step{"mkdir " + p, func(ctx context.Context, c *client.Client) error { return c.Mkdir(ctx, p, 0o777) }}},
		{1, step{"mkdir -p " + p, func(ctx context.Context, c *client.Client) error { return c.MkdirAll(ctx, p+"/a", mode) }}},
		{3, step{"put " + p, func(ctx context.Context, c *client.Client) error {
			return write(c.Create(ctx, p, &client.CreateOptions{Overwrite: true, Mode: 0o666, Replicas: 1}))
		}}},
		{1, step{"append " + q, func(ctx context.Context, c *client.Client) error { return write(c.Append(ctx, q)) }}},
		{6, step{"rename " + q + " " + p, func(ctx context.Context, c *client.Client) error { return c.Rename(ctx, q, p) }}},
		{3, step{"replace " + q + " " + p, func(ctx context.Context, c *client.Client) error { return c.Replace(ctx, q, p) }}},
		{1, step{"remove " + q, func(ctx context.Context, c *client.Client) error { return c.Remove(ctx, q) }}},
		{1, step{"trash " + q, func(ctx context.Context, c *client.Client) error { return c.Trash(ctx, q, true) }}},
		{2, step{fmt.Sprint("chmod ", mode, " ", q), func(ctx context.Context, c *client.Client) error { return c.Chmod(ctx, q, mode) }}},
		{2, step{"stat " + q, func(ctx context.Context, c *client.Client) error {
			_, err := c.Stat(ctx, q)
			return err
		}}},
	}
	for n := rng.IntN(25); ; choices = choices[1:] {
		if n -= choices[0].weight; n < 0 {
			return choices[0].step
		}
	}
}

// Random calls have the same outcome as in one cluster, while folders are mounted, moved and
// renamed across subclusters. Only what concerns a mount point itself may be refused.
func TestFederationIsLikeOneCluster(t *testing.T) {
	t.Parallel()
	runs, calls := 1, 100
	if daemontest.Full() {
		runs, calls = 3, 200
	} else if daemontest.Long() {
		calls = 150
	}
	for seed := range cmp.Or(*seeds, runs) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			compareWithOneCluster(t, rand.New(rand.NewPCG(uint64(seed), 1)), cmp.Or(*steps, calls))
		})
	}
}

func compareWithOneCluster(t *testing.T, rng *rand.Rand, calls int) {
	ctx, f := t.Context(), daemontest.Federate(t, 1, "east", "west")
	one, many := enter(t, daemontest.Start(t, 1, daemon.ServerConfig{}).Admin()), enter(t, f.Router.Admin())
	for p, subclusters := range map[string][]string{"/a": {"east"}, "/b/a": {"west"}, "/c": {"main", "east", "west"}} {
		f.Must(errors.Join(one.admin.MkdirAll(ctx, p, 0o777), many.admin.MkdirAll(ctx, p, 0o777)))
		f.Mount(p, subclusters...)
	}

	var story []string
	crossed := map[string]bool{}
	for range calls {
		want := tree(t, one.admin, false)
		if got := tree(t, many.admin, false); !maps.Equal(got, want) || must(one.admin.Usage(ctx, "/")) != must(many.admin.Usage(ctx, "/")) {
			t.Fatalf("after\n%s\nthe federation differs:\n%s\nwith the mounts %v", strings.Join(story, "\n"), difference(want, got), must(f.Mounts.List(ctx, &wire.Empty{})))
		}
		known := slices.Sorted(maps.Keys(want))
		if p := known[rng.IntN(len(known))]; rng.IntN(20) == 0 {
			to := []string{"main", "east", "west"}[rng.IntN(3)]
			story = append(story, "move "+p+" "+to)
			moveAndCompare(t, f, p, to)
			continue
		} else if rng.IntN(30) == 0 {
			story = append(story, "restore "+p+"/r")
			restoreBoth(t, one, many, path.Join(p, "r"))
			continue
		}
		s, a, b := drawStep(rng, known), one.admin, many.admin
		if rng.IntN(2) == 0 {
			s.name, a, b = s.name+" as etl", one.user, many.user
		}
		got := s.do(ctx, b)
		if story = append(story, fmt.Sprint(s.name, ": ", got)); errors.Is(got, fs.ErrInvalid) && aboutMounts.MatchString(got.Error()) {
			continue
		}
		if want := s.do(ctx, a); (got == nil) != (want == nil) || errors.Is(got, client.ErrUnavailable) {
			t.Fatalf("%s\nbut one cluster says %v", strings.Join(story, "\n"), want)
		}
		for _, m := range must(f.Mounts.List(ctx, &wire.Empty{})).Mounts {
			crossed[m.Origin] = true
		}
	}
	if !crossed["rename"] {
		t.Error("no rename has crossed subclusters")
	}

	// In the end all data has followed its renames, and nothing is left over anywhere.
	daemontest.Eventually(t, func() error {
		for _, m := range must(f.Mounts.List(ctx, &wire.Empty{})).Mounts {
			if m.Origin == "rename" {
				return fmt.Errorf("%s has yet to follow: %v", m.Path, must(f.Mounts.Migrations(ctx, &wire.Empty{})))
			}
		}
		var stored int64
		for _, c := range f.Subclusters {
			stored += must(c.Client.Usage(ctx, "/")).Files
		}
		if want := must(one.admin.Usage(ctx, "/")).Files; stored != want {
			return fmt.Errorf("the subclusters have %d files between them, not %d", stored, want)
		}
		return nil
	})
	if got, want := tree(t, many.admin, false), tree(t, one.admin, false); !maps.Equal(got, want) {
		t.Errorf("once the data has followed, the federation differs:\n%s", difference(want, got))
	}
}

var aboutMounts = regexp.MustCompile(`mount point|is spread over`)

// moveAndCompare checks that a move changes nothing that can be seen, times and ids included.
func moveAndCompare(t *testing.T, f *daemontest.Federation, p, to string) {
	before := tree(t, f.Client, true)
	m, err := f.Mounts.Move(t.Context(), &wire.MoveRequest{Path: p, Subcluster: to})
	if errors.Is(err, fs.ErrExist) || errors.Is(err, fs.ErrInvalid) { // it is there already, spread, or the root
		return
	}
	f.Must(err)
	if m = f.AwaitMove(m.Id); m.Step != "done" {
		t.Fatalf("the move has ended as %v", m)
	}
	if after := tree(t, f.Client, true); !maps.Equal(before, after) {
		t.Fatalf("moving %s to %s has changed\n%s", p, to, difference(before, after))
	}
}

// restoreBoth restores what was last removed, if that was all in one subcluster.
func restoreBoth(t *testing.T, one, many world, to string) {
	var last [2]*wire.Trashed
	for i, w := range []world{one, many} {
		var items []*wire.Trashed
		for req := (&wire.ListTrashRequest{Everyone: true}); ; {
			page := must(w.files[0].ListTrash(t.Context(), req))
			if items = append(items, page.Items...); !page.More {
				break
			}
			req.After = items[len(items)-1].Id
		}
		if len(items) == 0 {
			return
		}
		last[i] = slices.MaxFunc(items, func(a, b *wire.Trashed) int { return cmp.Compare(a.Removed, b.Removed) })
		if i == 1 && slices.ContainsFunc(items, func(o *wire.Trashed) bool { return o != last[i] && mount.Within(o.Path, last[0].Path) }) {
			return
		}
	}
	if last[0].Path != last[1].Path {
		return
	}
	_, got := many.files[0].Restore(t.Context(), &wire.RestoreRequest{Id: last[1].Id, To: to})
	if got != nil && aboutMounts.MatchString(got.Error()) {
		return
	}
	if _, want := one.files[0].Restore(t.Context(), &wire.RestoreRequest{Id: last[0].Id, To: to}); (got == nil) != (want == nil) {
		t.Fatalf("restoring %s to %s: %v, but one cluster says %v", last[0].Path, to, got, want)
	}
}

// tree describes every path. Only two looks at one cluster can agree on the exact.
func tree(t *testing.T, c *client.Client, exact bool) map[string]string {
	all, files := map[string]string{}, c.FS(t.Context())
	must(0, fs.WalkDir(files, ".", func(p string, e fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info := must(e.Info()).(*client.FileInfo)
		about := fmt.Sprint(info.Mode(), " ", info.Owner(), ":", info.Group(), " ", info.Size())
		if exact {
			about += fmt.Sprint(" ", info.ID(), " ", info.ModTime().UnixNano(), " ", info.Replicas(), " ", info.Coding(), " ", info.BlockSize())
		}
		if !e.IsDir() {
			about += fmt.Sprintf(" %x", crc32.ChecksumIEEE(must(fs.ReadFile(files, p))))
		}
		all[path.Join("/", p)] = about
		return nil
	}))
	return all
}

func difference(want, got map[string]string) (lines string) {
	paths := slices.AppendSeq(slices.Collect(maps.Keys(want)), maps.Keys(got))
	for _, p := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		if want[p] != got[p] {
			lines += fmt.Sprintf("%s: %q instead of %q\n", p, got[p], want[p])
		}
	}
	return lines
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

package router_test

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// The move is cancelled in its second round of copying, so that the target has both copies
// to delete and a job to end.
func TestCancellingUndoesAMoveThatIsCopying(t *testing.T) {
	t.Parallel()
	ctx, f := t.Context(), daemontest.Federate(t, 1, "east")
	c, east, nodes := f.Client, f.Subclusters["east"], wire.NewClusterClient(f.Router.Conn())
	request := &wire.MoveRequest{Path: "/data", Subcluster: "east"}
	// holdJobs has the tenant of east's only node leave no room for a task.
	holdJobs := func() {
		east.SetUsage("east-1", tenancy.Usage{Memory: 0.99})
		daemontest.Eventually(t, func() error {
			list, err := nodes.Nodes(ctx, &wire.Empty{})
			if slices.ContainsFunc(list.GetNodes(), func(n *wire.Node) bool { return n.Status.GetMemory() > 0.9 }) {
				return nil
			}
			return cmp.Or(err, errors.New("east has not heard of its tenant"))
		})
	}
	awaitRound := func(recopies uint32, withJob bool) (job string) {
		daemontest.Eventually(t, func() error {
			m := must(f.Mounts.Migrations(ctx, &wire.Empty{})).Migrations[0]
			if job = m.Job; m.Step != "copying" || m.Recopies != recopies || withJob && job == "" {
				return fmt.Errorf("the move is %v", m)
			}
			return nil
		})
		return job
	}
	storedInEast := func() []string {
		return must(filepath.Glob(filepath.Join(east.NodeDir("east-1"), "blocks/*/*_*")))
	}
	// The move waits between its rounds until it is let go.
	goOn := make(chan struct{})
	f.Router.OnStep(func(op *record.Operation) {
		if op.Step == record.Operation_COPYING && op.Copies == 1 {
			select {
			case <-goOn:
			case <-ctx.Done():
			}
		}
	})

	put(t, c, "/data/early", []byte("copied in the first round"), nil)
	holdJobs()
	move := must(f.Mounts.Move(ctx, request))
	awaitRound(0, true)
	put(t, c, "/data/deep/late", []byte("left for the second"), nil)
	log := must(c.Append(ctx, "/data/early"))
	defer log.Abort()
	east.SetUsage("east-1", tenancy.Usage{})
	awaitRound(1, false)
	holdJobs()
	close(goOn)
	job := awaitRound(1, true)
	if staged := must(east.Client.Usage(ctx, namespace.Moves)); staged.Files != 1 || len(storedInEast()) != 1 {
		t.Fatalf("after one round east has %+v in the blocks %q", staged, storedInEast())
	}
	before := tree(t, c, true)

	must(f.Mounts.Cancel(ctx, request))
	if m := f.AwaitMove(move.Id); m.Step != "undone" || m.Error != "admin has cancelled it" {
		t.Errorf("the move has ended as %v", m)
	}
	daemontest.Eventually(t, func() error {
		state, staged := must(c.Job(ctx, job)).State, must(east.Client.ReadDir(ctx, namespace.Moves))
		if state != client.Cancelled || len(staged)+len(storedInEast()) > 0 {
			return fmt.Errorf("the job is %s, and east still has %v in the blocks %q", state, staged, storedInEast())
		}
		return nil
	})
	if after := tree(t, c, true); !maps.Equal(before, after) {
		t.Errorf("the cancelled move has changed\n%s", difference(before, after))
	}
	refused(t, failure(f.Mounts.Cancel(ctx, request)), fs.ErrNotExist, "/data is not being moved")

	must(log.Write([]byte(", and added to")))
	f.Must(log.Close())
	put(t, c, "/data/new", []byte("written afterwards"), nil)
	for name, want := range map[string]string{
		"data/early": "copied in the first round, and added to", "data/deep/late": "left for the second", "data/new": "written afterwards",
	} {
		if got, home := string(must(fs.ReadFile(c.FS(ctx), name))), homeOf(t, c, "/"+name); got != want || home != "main" {
			t.Errorf("%s is in %s and holds %q, want main and %q", name, home, got, want)
		}
	}

	// Nothing that is left is in the way of another try.
	east.SetUsage("east-1", tenancy.Usage{})
	moveAndCompare(t, f, "/data", "east")
	if home := homeOf(t, c, "/data/early"); home != "east" {
		t.Errorf("after another move the folder is in %s", home)
	}
}

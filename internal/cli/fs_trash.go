package cli

import (
	"context"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

type trashRow struct {
	ID      uint64    `json:"id"`
	Path    string    `json:"path"`
	Dir     bool      `json:"dir"`
	User    string    `json:"user"`
	Removed time.Time `json:"removed"`
	Expires time.Time `json:"expires"`
}

func (a *app) trashCommand() *cobra.Command {
	var everyone bool
	ls := command("ls", "List what you have removed, the oldest first", "fallow fs trash ls --json",
		a.withFiles(func(ctx context.Context, files wire.FilesClient, _ []string) error {
			rows, on, err := a.listTrash(ctx, files, everyone)
			if err != nil {
				return err
			}
			if !on {
				fmt.Fprintln(a.stderr, "The trash is off, so `fs rm` is final. An admin can run `fallow fs trash on`.")
			}
			return printList(a, rows, "ID USER REMOVED EXPIRES PATH", func(r trashRow) []any {
				return []any{r.ID, r.User, clock(r.Removed), clock(r.Expires), r.Path}
			})
		}))
	empty := command("empty", "Delete your trash for good", "fallow fs trash empty",
		a.withFiles(func(ctx context.Context, files wire.FilesClient, _ []string) error {
			_, err := files.EmptyTrash(ctx, &wire.EmptyTrashRequest{Everyone: everyone})
			return err
		}))
	restore := a.restoreCommand(&everyone)
	for _, cmd := range []*cobra.Command{ls, restore, empty} {
		cmd.Flags().BoolVar(&everyone, "all", false, "everyone's trash, for admins")
	}

	set := func(req *wire.SetTrashRequest) func(context.Context, []string) error {
		return a.withFiles(func(ctx context.Context, files wire.FilesClient, _ []string) error {
			_, err := files.SetTrash(ctx, req)
			return err
		})
	}
	req := &wire.SetTrashRequest{On: true}
	on := command("on", "Have rm keep what it removes for a while", "fallow fs trash on --keep 72h", set(req))
	on.Flags().Func("keep", "the `time` that trash is kept (at first 24h)", func(s string) error {
		d, err := time.ParseDuration(s)
		req.Keep = new(int64(d))
		return err
	})
	off := command("off", "Make rm final; what is in the trash stays for its time", "fallow fs trash off", set(new(wire.SetTrashRequest)))
	return group("trash", "See and bring back what rm has removed", a.listing(ls), restore, empty, on, off)
}

// listTrash returns the oldest first, and warns of the subclusters that are down.
func (a *app) listTrash(ctx context.Context, files wire.FilesClient, everyone bool) (rows []trashRow, on bool, err error) {
	absent := absences{}
	for req, more := (&wire.ListTrashRequest{Everyone: everyone}), true; more; {
		page, err := files.ListTrash(ctx, req)
		if err != nil {
			return nil, false, err
		}
		for _, i := range page.Items {
			removed := time.Unix(0, i.Removed)
			rows, req.After = append(rows, trashRow{i.Id, i.Path, i.Dir, i.User, removed, removed.Add(time.Duration(page.Keep))}), i.Id
		}
		absent.note(page.Absent...)
		more, on = page.More, on || page.On
	}
	a.warnOfAbsences(absent)
	// Ids give the order only within a subcluster.
	if len(rows) > 0 && record.Issuer(rows[0].ID) != record.Issuer(rows[len(rows)-1].ID) {
		slices.SortStableFunc(rows, func(a, b trashRow) int { return a.Removed.Compare(b.Removed) })
	}
	return rows, on, nil
}

func (a *app) restoreCommand(everyone *bool) *cobra.Command {
	return command("restore ITEM [TARGET]", "Bring back an item, by its ID or as the last that was removed from a path",
		"fallow fs trash restore /logs/today\nfallow fs trash restore 17 /logs/older",
		a.withFiles(func(ctx context.Context, files wire.FilesClient, args []string) error {
			rows, _, err := a.listTrash(ctx, files, *everyone)
			if err != nil {
				return err
			}
			slices.Reverse(rows)
			i := slices.IndexFunc(rows, func(r trashRow) bool { return strconv.FormatUint(r.ID, 10) == args[0] })
			if i < 0 {
				i = slices.IndexFunc(rows, func(r trashRow) bool { return r.Path == path.Join("/", args[0]) })
			}
			if i < 0 {
				return fault.Newf(fs.ErrNotExist, "%s is not in the trash; see `fallow fs trash ls`", args[0])
			}
			target := rows[i].Path
			if len(args) > 1 {
				target = args[1]
			}
			return onPath("restore to", target, func(abs string) error {
				_, err := files.Restore(ctx, &wire.RestoreRequest{Id: rows[i].ID, To: abs})
				return err
			})
		}))
}

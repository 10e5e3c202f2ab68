package cli

import (
	"cmp"
	"context"
	"path"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/wire"
)

type mountRow struct {
	Path string `json:"path"`
	// Kind is subcluster, spread, root or alias.
	Kind        string   `json:"kind"`
	Subcluster  string   `json:"subcluster,omitempty"`
	Subclusters []string `json:"subclusters,omitempty"` // of a spread folder
	Target      string   `json:"target,omitempty"`      // of an alias
	Origin      string   `json:"origin"`
}

func mountRowOf(m *wire.Mount) mountRow {
	row := mountRow{Path: m.Path, Origin: m.Origin}
	switch {
	case m.Alias != "":
		row.Kind, row.Target = "alias", m.Alias
	case m.RootOf != "":
		row.Kind, row.Subcluster = "root", m.RootOf
	case len(m.Subclusters) == 1:
		row.Kind, row.Subcluster = "subcluster", m.Subclusters[0]
	default:
		row.Kind, row.Subclusters = "spread", m.Subclusters
	}
	return row
}

// mountPath reads a path as the fs commands do.
func mountPath(arg string) (string, error) {
	if arg == "" || !utf8.ValidString(arg) {
		return "", usagef("%q is not a path", arg)
	}
	return path.Join("/", arg), nil
}

// withMountPath adapts a command whose first argument is a path.
func (a *app) withMountPath(run func(ctx context.Context, o *operator, p string, rest []string) error) func(context.Context, []string) error {
	return a.withOperator(func(ctx context.Context, o *operator, args []string) error {
		p, err := mountPath(args[0])
		if err != nil {
			return err
		}
		return run(ctx, o, p, args[1:])
	})
}

func (a *app) mountsCommand() *cobra.Command {
	ls := command("ls", "List the mount table", "fallow mounts ls", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
		list, err := o.mounts.List(ctx, &wire.Empty{})
		if err != nil {
			return err
		}
		var rows []mountRow
		for _, m := range list.Mounts {
			rows = append(rows, mountRowOf(m))
		}
		return printList(a, rows, "PATH KIND OF MADE-BY", func(m mountRow) []any {
			return []any{m.Path, m.Kind, cmp.Or(m.Subcluster, m.Target, strings.Join(m.Subclusters, ",")), m.Origin}
		})
	}))

	var root bool
	add := command("add PATH SUBCLUSTER...", "Keep a new or empty folder in a subcluster, or spread its names over several",
		"fallow mounts add /logs east\nfallow mounts add /crawl main east west\nfallow mounts add --root /subclusters/east east",
		a.withMountPath(func(ctx context.Context, o *operator, p string, names []string) error {
			m := &wire.Mount{Path: p, Subclusters: strings.Split(wire.Text(strings.Join(names, ",")), ",")}
			if root && len(m.Subclusters) > 1 {
				return usagef("--root takes one subcluster")
			} else if root {
				m.RootOf, m.Subclusters = m.Subclusters[0], nil
			}
			_, err := o.mounts.Add(ctx, m)
			return err
		}))
	add.Flags().BoolVar(&root, "root", false, "show the subcluster's whole namespace there, just as it is")

	alias := command("alias PATH TARGET", "Give a folder a second name, which follows it from subcluster to subcluster", "fallow mounts alias /logs /data/web/logs",
		a.withMountPath(func(ctx context.Context, o *operator, p string, rest []string) error {
			target, err := mountPath(rest[0])
			if err == nil {
				_, err = o.mounts.Add(ctx, &wire.Mount{Path: p, Alias: target})
			}
			return err
		}))

	var force bool
	rm := command("rm PATH", "Remove a mount, unless that would put data out of sight", "fallow mounts rm /logs",
		a.withMountPath(func(ctx context.Context, o *operator, p string, _ []string) error {
			_, err := o.mounts.Remove(ctx, &wire.UnmountRequest{Path: p, Force: force})
			return err
		}))
	rm.Flags().BoolVarP(&force, "force", "f", false, "leave the data in its subcluster, where the same mount would show it again")

	return group("mounts", "Say which subcluster holds which folders, and move them",
		a.listing(ls), add, alias, rm, a.moveMountCommand(), a.movesCommand(), a.cancelMoveCommand())
}

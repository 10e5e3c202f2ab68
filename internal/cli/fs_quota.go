package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

// withFiles adapts a command that makes calls about files that the client
// package leaves out.
func (a *app) withFiles(run func(ctx context.Context, files wire.FilesClient, args []string) error) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error {
		cred, err := auth.Load(a.config)
		if err != nil {
			return err
		}
		leader, err := rpc.DialLeader(cred, a.patience)
		if err != nil {
			return err
		}
		defer func() { _ = leader.Close() }()
		return run(ctx, wire.NewFilesClient(leader), args)
	}
}

// onPath calls do with name made clean and absolute, and names it in the error.
func onPath(op, name string, do func(abs string) error) error {
	if name == "" || !utf8.ValidString(name) {
		return usagef("%q is not a path", name)
	}
	if err := do(path.Join("/", name)); err != nil {
		return &fs.PathError{Op: op, Path: name, Err: err}
	}
	return nil
}

type quotaRow struct {
	Path     string `json:"path"`
	Names    int64  `json:"names"`
	MaxNames int64  `json:"max_names,omitempty"`
	Space    int64  `json:"space"`
	MaxSpace int64  `json:"max_space,omitempty"`
	Writing  int64  `json:"writing"`
}

func (a *app) quotaCommand() *cobra.Command {
	cmd := command("quota [PATH...]", "See and set limits on what folders hold", "fallow fs quota /user/etl --json", a.withFiles(a.showQuotas))
	show := command("show [PATH...]", "Show folders' limits and use", "fallow fs quota show /user/etl", a.withFiles(a.showQuotas))
	lift := command("clear PATH...", "Lift folders' limits", "fallow fs quota clear /user/etl",
		a.withFiles(func(ctx context.Context, files wire.FilesClient, args []string) error {
			return setQuotas(ctx, files, args, new(int64), new(int64))
		}))
	cmd.AddCommand(a.listing(show), a.setQuotaCommand(), lift)
	return a.listing(cmd)
}

func (a *app) showQuotas(ctx context.Context, files wire.FilesClient, args []string) error {
	var rows []quotaRow
	err := each(orRoot(args), func(name string) error {
		return onPath("quota", name, func(abs string) error {
			q, err := files.GetQuota(ctx, &wire.PathRequest{Path: abs})
			if err == nil {
				rows = append(rows, quotaRow{abs, q.Names, q.MaxNames, q.Space, q.MaxSpace, q.Writing})
			}
			return err
		})
	})
	if err != nil && rows == nil {
		return err
	}
	return errors.Join(err, printList(a, rows, "NAMES LIMIT SPACE WRITING LIMIT PATH", func(q quotaRow) []any {
		names, space := "none", "none"
		if q.MaxNames > 0 {
			names = fmt.Sprint(q.MaxNames)
		}
		if q.MaxSpace > 0 {
			space = size.Format(q.MaxSpace)
		}
		return []any{q.Names, names, size.Format(q.Space), size.Format(q.Writing), space, q.Path}
	}))
}

func (a *app) setQuotaCommand() *cobra.Command {
	var names, space *int64
	cmd := command("set PATH...", "Change the limits that are given", "fallow fs quota set /user/etl --space 10TiB --names 1000000",
		a.withFiles(func(ctx context.Context, files wire.FilesClient, args []string) error {
			if names == nil && space == nil {
				return usagef("give --space, --names or both")
			}
			return setQuotas(ctx, files, args, names, space)
		}))
	limit := func(field **int64, parse func(string) (int64, error)) func(string) error {
		return func(s string) (err error) {
			if *field = new(int64); s == "none" {
				return nil
			}
			if **field, err = parse(s); err != nil || **field <= 0 {
				return errors.New("give an amount above 0, or none")
			}
			return nil
		}
	}
	cmd.Flags().Func("names", "the most files and folders, the folder itself included: a `number`, or none",
		limit(&names, func(s string) (int64, error) { return strconv.ParseInt(s, 10, 64) }))
	cmd.Flags().Func("space", "the most space, with copies and parity: a `size`, or none", limit(&space, size.Parse))
	return cmd
}

func setQuotas(ctx context.Context, files wire.FilesClient, paths []string, names, space *int64) error {
	return each(paths, func(name string) error {
		return onPath("set quota", name, func(abs string) error {
			_, err := files.SetQuota(ctx, &wire.SetQuotaRequest{Path: abs, MaxNames: names, MaxSpace: space})
			return err
		})
	})
}

package cli

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/glob"
)

func (a *app) fsCommand() *cobra.Command {
	cmd := group("fs", "Work with files",
		a.putCommand(), a.getCommand(), a.catCommand(), a.cpCommand(), a.appendCommand(),
		a.lsCommand(), a.statCommand(), a.duCommand(), a.blocksCommand(), a.checkCommand(),
		a.mkdirCommand(), a.mvCommand(), a.rmCommand(), a.chmodCommand(), a.chownCommand(), a.setrepCommand(),
		a.truncateCommand(), a.concatCommand(), a.getfattrCommand(), a.setfattrCommand(),
		a.quotaCommand(), a.trashCommand(), a.setecCommand())
	for _, sub := range cmd.Commands() {
		sub.Aliases = hadoopNames[sub.Name()]
	}
	cmd.PersistentPreRunE = refuseURLs
	return a.tail.addTo(cmd)
}

// recursiveFlag takes -r and -R, since commands differ on which it is.
func recursiveFlag(cmd *cobra.Command, value *bool, usage string) {
	cmd.Flags().BoolVarP(value, "recursive", "r", false, usage)
	cmd.Flags().BoolVarP(value, "Recursive", "R", false, usage)
	cmd.Flags().Lookup("Recursive").Hidden = true
}

// humanFlag takes -h away from --help.
func humanFlag(cmd *cobra.Command, value *bool) {
	cmd.Flags().Bool("help", false, "help for "+cmd.Name())
	cmd.Flags().BoolVarP(value, "human", "h", false, "show sizes in KiB, MiB and so on")
}

// expand returns the paths that a pattern stands for. A plain path stands for
// itself, whether or not it exists.
func expand(ctx context.Context, c *client.Client, pattern string) ([]string, error) {
	if pattern == "" {
		return nil, usagef("a path is empty")
	}
	if !glob.Has(pattern) {
		return []string{path.Join("/", pattern)}, nil
	}
	paths, err := c.Glob(ctx, pattern)
	if err == nil && len(paths) == 0 {
		err = fault.Newf(fs.ErrNotExist, "no file matches %s", pattern)
	}
	return paths, err
}

// each calls do for each item. As Unix commands do, it goes on past one that
// fails, unless the rest would fail too.
func each[T any](items []T, do func(T) error) error {
	var errs []error
	for _, item := range items {
		err := do(item)
		if errs = append(errs, err); !concernsOnePath(err) {
			break
		}
	}
	return errors.Join(errs...)
}

// eachPath is each for the paths that the patterns stand for.
func eachPath(ctx context.Context, c *client.Client, patterns []string, do func(path string) error) error {
	return each(patterns, func(pattern string) error {
		paths, err := expand(ctx, c, pattern)
		return errors.Join(err, each(paths, do))
	})
}

// concernsOnePath reports whether other paths may yet succeed after err.
func concernsOnePath(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return !slices.ContainsFunc(joined.Unwrap(), func(err error) bool { return !concernsOnePath(err) })
	}
	kinds := []error{nil, fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, fs.ErrInvalid, client.ErrIsDir, client.ErrNotDir, client.ErrLost, client.ErrNoAttribute}
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

// walk visits name and, if recursive, all under it, each folder before its entries.
func walk(ctx context.Context, c *client.Client, name string, recursive bool, visit func(string, *client.FileInfo) error) error {
	info, err := c.Stat(ctx, name)
	if err != nil {
		return err
	}
	if err := visit(name, info); err != nil || !recursive || !info.IsDir() {
		return err
	}
	return walkEntries(ctx, c, name, true, visit)
}

func walkEntries(ctx context.Context, c *client.Client, dir string, recursive bool, visit func(string, *client.FileInfo) error) error {
	entries, err := c.ReadDir(ctx, dir)
	if err != nil {
		return err
	}
	return each(entries, func(e *client.FileInfo) error {
		name := path.Join(dir, e.Name())
		err := visit(name, e)
		if recursive && e.IsDir() && concernsOnePath(err) {
			err = errors.Join(err, walkEntries(ctx, c, name, true, visit))
		}
		return err
	})
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/glob"
)

func (a *app) fsCommand() *cobra.Command {
	return group("fs", "Work with files",
		a.putCommand(), a.getCommand(), a.catCommand(), a.cpCommand(), a.appendCommand(),
		a.lsCommand(), a.statCommand(), a.duCommand(), a.blocksCommand(), a.checkCommand(),
		a.mkdirCommand(), a.mvCommand(), a.rmCommand(), a.chmodCommand(), a.chownCommand(), a.setrepCommand())
}

// acceptHadoopForm turns "fs -ls" into "fs ls".
func acceptHadoopForm(args []string) []string {
	if len(args) > 1 && args[0] == "fs" && len(args[1]) > 2 && args[1][0] == '-' && args[1][1] != '-' {
		return slices.Concat(args[:1], []string{args[1][1:]}, args[2:])
	}
	return args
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
		err = fmt.Errorf("no file matches %s: %w", pattern, fs.ErrNotExist)
	}
	return paths, err
}

// eachPath calls do for each path that the patterns stand for. As Unix commands
// do, it goes on past a path that fails.
func eachPath(ctx context.Context, c *client.Client, patterns []string, do func(path string) error) error {
	var errs []error
	for _, pattern := range patterns {
		paths, err := expand(ctx, c, pattern)
		for i := 0; ; i++ {
			if errs = append(errs, err); !concernsOnePath(err) {
				return errors.Join(errs...)
			}
			if i == len(paths) {
				break
			}
			err = do(paths[i])
		}
	}
	return errors.Join(errs...)
}

// concernsOnePath reports whether other paths may yet succeed after err.
func concernsOnePath(err error) bool {
	kinds := []error{nil, fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, fs.ErrInvalid, client.ErrIsDir, client.ErrNotDir, client.ErrLost}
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
	for _, e := range entries {
		if !concernsOnePath(err) {
			break
		}
		name := path.Join(dir, e.Name())
		if err = errors.Join(err, visit(name, e)); recursive && e.IsDir() {
			err = errors.Join(err, walkEntries(ctx, c, name, true, visit))
		}
	}
	return err
}

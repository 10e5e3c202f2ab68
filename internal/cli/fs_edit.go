package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
)

func (a *app) mkdirCommand() *cobra.Command {
	var parents bool
	cmd := command("mkdir PATH...", "Make folders", "fallow fs mkdir -p /logs/2026/12",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			return each(args, func(name string) error {
				if parents {
					return c.MkdirAll(ctx, name, 0o755)
				}
				err := c.Mkdir(ctx, name, 0o755)
				if errors.Is(err, fs.ErrNotExist) {
					return fmt.Errorf("%w; use -p to make it too", err)
				}
				return err
			})
		}))
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "make missing parents, and accept a folder that exists")
	return cmd
}

func (a *app) mvCommand() *cobra.Command {
	var force bool
	cmd := command("mv SOURCE... TARGET", "Rename files or folders, each in one step", "fallow fs mv /incoming/today /logs/2026-12-20",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			rename := c.Rename
			if force {
				rename = c.Replace
			}
			files := remoteTree{ctx: ctx, c: c}
			pairs, err := pairUp(files, files, args)
			return errors.Join(err, each(pairs, func(p pair) error { return hintForce(rename(ctx, p.from, p.to)) }))
		}))
	cmd.Flags().BoolVarP(&force, "force", "f", false, "replace a file that is in the way")
	return cmd
}

func (a *app) rmCommand() *cobra.Command {
	var recursive, force, skipTrash bool
	cmd := command("rm PATH...", "Remove files or folders, to the trash if that is on", "fallow fs rm -r '/tmp/run-*'",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			return each(args, func(pattern string) error {
				paths, err := expand(ctx, c, pattern)
				slices.Reverse(paths) // what is in a folder goes before the folder
				return errors.Join(unlessAbsent(err, force), each(paths, func(name string) error {
					return unlessAbsent(remove(ctx, c, name, recursive, skipTrash), force)
				}))
			})
		}))
	recursiveFlag(cmd, &recursive, "remove folders and all that is in them")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "do not mind paths that do not exist")
	cmd.Flags().BoolVar(&skipTrash, "skip-trash", false, "remove for good, even if the trash is on")
	return cmd
}

func remove(ctx context.Context, c *client.Client, name string, recursive, skipTrash bool) (err error) {
	if !skipTrash {
		err = c.Trash(ctx, name, recursive)
	} else if err = c.Remove(ctx, name); recursive && errors.Is(err, client.ErrNotEmpty) {
		err = c.RemoveAll(ctx, name)
	}
	if errors.Is(err, client.ErrNotEmpty) {
		return fmt.Errorf("%w; use -r to remove all that is in it", err)
	}
	return err
}

func unlessAbsent(err error, force bool) error {
	if force && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// attributeCommand returns a command that applies its first argument to the rest.
func (a *app) attributeCommand(use, short, example string, set func(ctx context.Context, c *client.Client, value, path string, info *client.FileInfo) error) *cobra.Command {
	var recursive bool
	cmd := command(use, short, example, a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
		return eachPath(ctx, c, args[1:], func(root string) error {
			return walk(ctx, c, root, recursive, func(path string, info *client.FileInfo) error { return set(ctx, c, args[0], path, info) })
		})
	}))
	recursiveFlag(cmd, &recursive, "change all that is in folders too")
	return cmd
}

func (a *app) chmodCommand() *cobra.Command {
	return a.attributeCommand("chmod MODE PATH...", "Change permissions", "fallow fs chmod 1777 /tmp\nfallow fs chmod -r go-rwx /user/etl",
		func(ctx context.Context, c *client.Client, spec, path string, info *client.FileInfo) error {
			mode, err := changeMode(info.Mode(), spec)
			if err != nil {
				return err
			}
			return c.Chmod(ctx, path, mode)
		})
}

func (a *app) chownCommand() *cobra.Command {
	return a.attributeCommand("chown OWNER[:GROUP] PATH...", "Change the owner or the group", "fallow fs chown -r etl:analytics /warehouse\nfallow fs chown :analytics /reports",
		func(ctx context.Context, c *client.Client, spec, path string, _ *client.FileInfo) error {
			owner, group, _ := strings.Cut(spec, ":")
			if owner+group == "" {
				return usagef("name an owner or a :group")
			}
			return c.Chown(ctx, path, owner, group)
		})
}

func (a *app) setrepCommand() *cobra.Command {
	var wait bool
	cmd := command("setrep N PATH...", "Set how many copies files have, within folders too", "fallow fs setrep -w 4 /warehouse",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			n, err := strconv.Atoi(args[0])
			if err != nil || n < 1 {
				return usagef("%q is not a number of copies", args[0])
			}
			var files []string
			err = eachPath(ctx, c, args[1:], func(root string) error {
				return walk(ctx, c, root, true, func(path string, info *client.FileInfo) error {
					if info.IsDir() {
						return nil
					}
					files = append(files, path)
					return c.SetReplicas(ctx, path, n)
				})
			})
			for i := 0; wait && err == nil && i < len(files); i++ {
				err = awaitReplicas(ctx, c, files[i], n, a.patience)
			}
			return err
		}))
	recursiveFlag(cmd, new(bool), "changes nothing: folders are always gone through")
	cmd.Flags().BoolVarP(&wait, "wait", "w", false, "wait until the copies are made or deleted")
	return cmd
}

// awaitReplicas gives up when no block of the file has come right for patience.
func awaitReplicas(ctx context.Context, c *client.Client, name string, n int, patience time.Duration) error {
	for wait, before := backoff.For(patience), -1; ; {
		blocks, err := c.Blocks(ctx, name)
		wrong := slices.DeleteFunc(blocks, func(b client.Block) bool { return len(b.Copies) == n })
		if err != nil || len(wrong) == 0 {
			return err
		}
		if len(wrong) != before {
			wait, before = backoff.For(patience), len(wrong)
		}
		if !wait.Wait(ctx) {
			return fmt.Errorf("%s still has a block with %d copies, not %d; are there enough nodes?", name, len(wrong[0].Copies), n)
		}
	}
}

package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/size"
)

type fileRow struct {
	Path      string         `json:"path"`
	Name      string         `json:"name"`
	Dir       bool           `json:"dir"`
	Size      int64          `json:"size"`
	Mode      string         `json:"mode"` // octal
	Owner     string         `json:"owner"`
	Group     string         `json:"group"`
	Modified  time.Time      `json:"modified"`
	Replicas  int            `json:"replicas,omitempty"`
	BlockSize int64          `json:"block_size,omitempty"`
	Coding    *client.Coding `json:"coding,omitempty"`
	mode      fs.FileMode
}

func rowOf(path string, i *client.FileInfo) fileRow {
	return fileRow{
		path, i.Name(), i.IsDir(), i.Size(), fmt.Sprintf("%04o", octal(i.Mode())), i.Owner(), i.Group(), i.ModTime(), i.Replicas(), i.BlockSize(), i.Coding(), i.Mode(),
	}
}

func bytesOf(n int64, human bool) string {
	if human {
		return size.Format(n)
	}
	return fmt.Sprint(n)
}

func orRoot(args []string) []string {
	if len(args) == 0 {
		return []string{"/"}
	}
	return args
}

func (a *app) lsCommand() *cobra.Command {
	var recursive, human, folders, pathsOnly bool
	cmd := command("ls [PATH...]", "List files and folders", "fallow fs ls -h /books\nfallow fs ls -r '/logs/2026-*'",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			var rows []fileRow
			add := func(path string, info *client.FileInfo) error { //nolint:unparam // walkEntries needs this signature
				rows = append(rows, rowOf(path, info))
				return nil
			}
			err := eachPath(ctx, c, orRoot(args), func(path string) error {
				info, err := c.Stat(ctx, path)
				if err != nil {
					return err
				} else if folders || !info.IsDir() {
					return add(path, info)
				}
				return walkEntries(ctx, c, path, recursive, add)
			})
			if err != nil && rows == nil {
				return err
			}
			return errors.Join(err, printList(a, rows, "", func(f fileRow) []any {
				if pathsOnly {
					return []any{f.Path}
				}
				replicas := "-"
				if !f.Dir {
					replicas = fmt.Sprint(f.Replicas)
				}
				if f.Coding != nil {
					replicas = f.Coding.String()
				}
				return []any{symbolic(f.mode), replicas, f.Owner, f.Group, bytesOf(f.Size, human), f.Modified.Format("2006-01-02 15:04"), f.Path}
			}))
		}))
	recursiveFlag(cmd, &recursive, "list folders within folders too")
	humanFlag(cmd, &human)
	cmd.Flags().BoolVarP(&folders, "directory", "d", false, "list a folder itself, not what is in it")
	cmd.Flags().BoolVarP(&pathsOnly, "paths", "C", false, "print only paths")
	cmd.Flags().BoolP("long", "l", false, "changes nothing: listings are long already")
	return a.listing(cmd)
}

func (a *app) statCommand() *cobra.Command {
	return a.listing(command("stat PATH...", "Describe files or folders", "fallow fs stat /books/moby-dick.txt --json",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			return eachPath(ctx, c, args, func(path string) error {
				info, err := c.Stat(ctx, path)
				if err != nil {
					return err
				}
				f := rowOf(path, info)
				return a.print(f, func() {
					pairs := []any{"Path", f.Path, "Mode", f.Mode + " " + symbolic(f.mode), "Owner", f.Owner, "Group", f.Group, "Modified", clock(f.Modified)}
					if !f.Dir {
						pairs = append(pairs, "Size", f.Size, "Replicas", f.Replicas, "Block size", size.Format(f.BlockSize))
					}
					if f.Coding != nil {
						pairs = append(pairs, "Coding", f.Coding)
					}
					fields(a.stdout, pairs...)
				})
			})
		})))
}

func (a *app) duCommand() *cobra.Command {
	type row struct {
		Path string `json:"path"`
		client.Usage
	}
	var human, summarize bool
	cmd := command("du [PATH...]", "Show the size of what is in a folder, without and with its copies", "fallow fs du -s -h /logs",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			var rows []row
			add := func(path string, _ *client.FileInfo) error {
				usage, err := c.Usage(ctx, path)
				if err == nil {
					rows = append(rows, row{path, usage})
				}
				return err
			}
			err := eachPath(ctx, c, orRoot(args), func(path string) error {
				if info, err := c.Stat(ctx, path); err == nil && info.IsDir() && !summarize {
					return walkEntries(ctx, c, path, false, add)
				}
				return add(path, nil)
			})
			if err != nil && rows == nil {
				return err
			}
			return errors.Join(err, printList(a, rows, "", func(r row) []any { return []any{bytesOf(r.Bytes, human), bytesOf(r.Stored, human), r.Path} }))
		}))
	humanFlag(cmd, &human)
	cmd.Flags().BoolVarP(&summarize, "summarize", "s", false, "show one total for each path")
	return a.listing(cmd)
}

func (a *app) blocksCommand() *cobra.Command {
	return a.listing(command("blocks PATH", "Show where a file's copies are", "fallow fs blocks /books/moby-dick.txt",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			blocks, err := c.Blocks(ctx, args[0])
			if err != nil {
				return err
			}
			return printList(a, blocks, "OFFSET LENGTH COPIES", func(b client.Block) []any { return []any{b.Offset, size.Format(b.Length), copiesOf(b)} })
		})))
}

func copiesOf(b client.Block) string {
	var copies []string
	for _, c := range b.Copies {
		if c.State != "ready" {
			c.Rack += ", " + c.State
		}
		if c.Shard != nil {
			c.Node = fmt.Sprint(*c.Shard, ":", c.Node)
		}
		copies = append(copies, fmt.Sprintf("%s (%s, %s, %s)", c.Node, c.Tenant, c.Env, c.Rack))
	}
	return strings.Join(copies, "  ")
}

func (a *app) checkCommand() *cobra.Command {
	var verify bool
	cmd := command("check [PATH]", "Count the blocks that lack copies; fail if there are any", "fallow fs check\nfallow fs check --verify /books",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			check := c.Check
			if verify {
				check = c.Verify
			}
			h, err := check(ctx, orRoot(args)[0])
			if err != nil {
				return err
			}
			if h.Degraded+h.Lost > 0 {
				err = fmt.Errorf("%s short of copies, and %d that the live nodes cannot supply", count(h.Degraded, "block"), h.Lost)
			}
			if h.Unverified > 0 {
				fmt.Fprintf(a.stderr, "%d of the copies are on busy nodes and were not verified.\n", h.Unverified)
			}
			return errors.Join(err, a.print(h, func() {
				fields(a.stdout, "Files", h.Files, "Blocks", h.Blocks, "Degraded", h.Degraded, "Lost", h.Lost, "Too narrowly spread", h.Narrow,
					"At risk from one environment", h.AtRisk.Environment, "At risk from one tenant", h.AtRisk.Tenant, "At risk from one rack", h.AtRisk.Rack)
				table(a.stdout, h.LostFiles, "", func(path string) []any { return []any{"lost:", path} })
			}))
		}))
	cmd.Flags().BoolVar(&verify, "verify", false, "have every copy read and compared with its checksums")
	return a.listing(cmd)
}

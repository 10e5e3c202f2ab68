package cli

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/erasure"
)

func stripeFlag(cmd *cobra.Command, size *sizeFlag) {
	cmd.Flags().Var(size, "stripe-size", "how much goes to one shard before the next has its turn (default 64KiB)")
}

func parseCoding(scheme string, stripe sizeFlag) (*client.Coding, error) {
	coding, err := client.ParseCoding(scheme)
	if err != nil {
		return nil, usageError{err}
	}
	if coding.Data > 0 {
		coding.StripeSize = cmp.Or(int64(stripe), erasure.DefaultCell)
	}
	return &coding, nil
}

func (a *app) setecCommand() *cobra.Command {
	var stripe sizeFlag
	var recursive, force bool
	cmd := command("setec CODING PATH...", "Convert files to a coding such as 6+3 or to replicas, or set it for a folder's new files",
		"fallow fs setec 6+3 /archive         # for new files\nfallow fs setec -r 6+3 /archive      # and for those that are there\nfallow fs setec replicas /archive/hot.parquet\nfallow fs setec inherit /archive",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) (err error) {
			var coding *client.Coding
			if args[0] != "inherit" {
				if coding, err = parseCoding(args[0], stripe); err != nil {
					return err
				}
			}
			return eachPath(ctx, c, args[1:], func(root string) error {
				return walk(ctx, c, root, recursive, func(path string, info *client.FileInfo) error {
					switch has := cmp.Or(info.Coding(), new(client.Coding)); {
					case info.IsDir() && path == root:
						return c.SetCoding(ctx, path, coding)
					case info.IsDir() && info.Coding() != nil:
						return c.SetCoding(ctx, path, nil)
					case info.IsDir() || !force && coding != nil && *coding == *has:
						return nil
					}
					return c.Recode(ctx, path, &client.CreateOptions{Coding: coding, BlockSize: info.BlockSize()})
				})
			})
		}))
	stripeFlag(cmd, &stripe)
	recursiveFlag(cmd, &recursive, "convert the files in folders too")
	cmd.Flags().BoolVarP(&force, "force", "f", false, "also rewrite files that have the coding already, which packs appended records into whole blocks")
	return cmd
}

package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/size"
)

func (a *app) truncateCommand() *cobra.Command {
	return command("truncate SIZE PATH...", "Cut files down to a size", "fallow fs truncate 1GiB /raw/big",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			n, err := size.Parse(args[0])
			if err != nil {
				return usageError{err}
			}
			return eachPath(ctx, c, args[1:], func(path string) error { return c.Truncate(ctx, path, n) })
		}))
}

func (a *app) concatCommand() *cobra.Command {
	return command("concat TARGET SOURCE...", "Move the contents of files to the end of another, without copying", "fallow fs concat /logs/all '/logs/part-*'",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			var sources []string
			for _, pattern := range args[1:] {
				paths, err := expand(ctx, c, pattern)
				if err != nil {
					return err
				}
				sources = append(sources, paths...)
			}
			return c.Concat(ctx, args[0], sources...)
		}))
}

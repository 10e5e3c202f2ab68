package cli

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"math"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
)

func copyFlags(cmd *cobra.Command, c *copier) {
	cmd.Flags().BoolVarP(&c.overwrite, "force", "f", false, "replace files that exist")
	cmd.Flags().BoolVarP(&c.preserve, "preserve", "p", false, "keep permissions and times")
	recursiveFlag(cmd, new(bool), "changes nothing: folders are always copied whole")
}

func createFlags(cmd *cobra.Command, opts *client.CreateOptions) {
	cmd.Flags().IntVar(&opts.Replicas, "replicas", 0, "copies of each block (default 3)")
	cmd.Flags().Var((*sizeFlag)(&opts.BlockSize), "block-size", "the size of a block (default 128MiB)")
	var scheme string
	var stripe sizeFlag
	cmd.Flags().StringVar(&scheme, "ec", "", "code each block into `data+parity` shards, such as 6+3, instead of as the folder says")
	stripeFlag(cmd, &stripe)
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		switch {
		case scheme != "" && scheme != "replicas" && cmd.Flags().Changed("replicas"):
			return usagef("give --ec or --replicas, not both")
		case scheme != "":
			if opts.Coding, err = parseCoding(scheme, stripe); err != nil {
				return err
			}
		case stripe != 0:
			return usagef("--stripe-size goes with --ec")
		}
		if cmd.Flags().Changed("replicas") && opts.Replicas < 1 || cmd.Flags().Changed("block-size") && opts.BlockSize < 1 {
			return usagef("--replicas and --block-size must be positive")
		}
		return nil
	}
}

func (a *app) putCommand() *cobra.Command {
	var cp copier
	var opts client.CreateOptions
	cmd := command("put LOCAL... PATH", "Store local files or folders; each file appears whole or not at all",
		"fallow fs put *.txt /books/\nzcat access.log.gz | fallow fs put - /logs/access.log",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			cp.source, cp.target = localTree{ctx, a}, remoteTree{ctx, c, opts}
			return cp.run(ctx, args)
		}))
	copyFlags(cmd, &cp)
	createFlags(cmd, &opts)
	return cmd
}

func (a *app) getCommand() *cobra.Command {
	var cp copier
	cmd := command("get PATH... [LOCAL]", "Fetch files or folders", "fallow fs get /out/words .",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if len(args) == 1 {
				args = append(args, ".")
			}
			if last := len(args) - 1; args[last] == "-" {
				return a.cat(ctx, c, args[:last], 0, math.MaxInt64)
			}
			cp.source, cp.target = remoteTree{ctx: ctx, c: c}, localTarget{args[len(args)-1]}
			return cp.run(ctx, args)
		}))
	copyFlags(cmd, &cp)
	return cmd
}

func (a *app) cpCommand() *cobra.Command {
	var cp copier
	var opts client.CreateOptions
	cmd := command("cp SOURCE... TARGET", "Copy files or folders within the cluster", "fallow fs cp -p /warehouse/sales /backup/",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			cluster := remoteTree{ctx, c, opts}
			cp.source, cp.target = cluster, cluster
			return cp.run(ctx, args)
		}))
	copyFlags(cmd, &cp)
	createFlags(cmd, &opts)
	return cmd
}

func (a *app) catCommand() *cobra.Command {
	var offset, length sizeFlag = 0, -1
	cmd := command("cat PATH...", "Print files", "fallow fs cat '/out/words/part-*'\nfallow fs cat --offset 1GiB --length 4KiB /logs/access.log",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if length < 0 {
				length = math.MaxInt64
			}
			return a.cat(ctx, c, args, int64(offset), int64(length))
		}))
	cmd.Flags().Var(&offset, "offset", "start at this byte of each file")
	cmd.Flags().Var(&length, "length", "print no more than this of each file")
	return cmd
}

func (a *app) cat(ctx context.Context, c *client.Client, patterns []string, offset, length int64) error {
	defer collectOften()()
	return eachPath(ctx, c, patterns, func(path string) error {
		f, err := c.Open(ctx, path)
		if err != nil {
			return err
		}
		defer closeInput(f)
		if _, err := f.Seek(offset, io.SeekStart); err != nil {
			return err
		}
		_, err = io.CopyBuffer(a.stdout, io.LimitReader(f, length), make([]byte, copyBuffer))
		return err
	})
}

func (a *app) appendCommand() *cobra.Command {
	var shared bool
	cmd := command("append LOCAL... PATH", "Add local files to the end of a file, making it if need be", "date | fallow fs append - /logs/runs",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			// All are opened first, so that a missing one appends nothing.
			var sources []io.Reader
			for _, name := range args[:len(args)-1] {
				r, err := a.open(ctx, name)
				if err != nil {
					return err
				}
				defer closeInput(r)
				sources = append(sources, r)
			}
			target := args[len(args)-1]
			open := c.Append
			if shared {
				open = c.AppendShared
			}
			w, err := open(ctx, target)
			if errors.Is(err, fs.ErrNotExist) && !shared {
				w, err = c.Create(ctx, target, nil)
			}
			if err != nil {
				return err
			}
			defer w.Abort()
			defer collectOften()()
			if _, err := io.Copy(w, io.MultiReader(sources...)); err != nil {
				return err
			}
			return w.Close()
		}))
	cmd.Flags().BoolVar(&shared, "shared", false, "add it all as one record, whole or not at all, while others add theirs")
	return cmd
}

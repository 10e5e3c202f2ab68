package cli

import (
	"context"
	"fmt"
	"log/slog"
	"os/signal"
	"path"
	"sync/atomic"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/fusefs"
	"github.com/fallow/fallow/internal/wire"
)

func (a *app) mountCommand() *cobra.Command {
	var opts fusefs.Options
	cmd := command("mount DIR", "Show the cluster's files in a local folder, until it is unmounted",
		"fallow mount /mnt/fallow\nfallow mount --root /user/etl --read-only ~/etl",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if opts.Root == "" || args[0] == "" {
				return usagef("a path is empty")
			}
			cred, err := auth.Load(a.config)
			if err != nil {
				return err
			}
			leader, err := rpc.DialLeader(cred, a.patience)
			if err != nil {
				return err
			}
			defer func() { _ = leader.Close() }()
			files := wire.NewFilesClient(leader)
			opts.Root, opts.User = path.Join("/", opts.Root), cred.Identity.Name
			opts.Quota, opts.Log = quotaOf(files, opts.Root), a.logger(slog.LevelInfo)
			opts.CheckAccess = func(ctx context.Context, p string, rights uint32) error {
				_, err := files.CheckAccess(ctx, &wire.CheckAccessRequest{Path: p, Access: rights})
				return err
			}
			opts.Ready = func() {
				fmt.Fprintf(a.stdout, "%s is mounted at %s; interrupt this command to unmount it\n", opts.Root, args[0])
			}
			// A terminal or a pipe that closes must not leave a dead mount, and lose what is not synced.
			defer survivePipe()()
			if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
				var stop context.CancelFunc
				ctx, stop = signal.NotifyContext(ctx, syscall.SIGHUP)
				defer stop()
			}
			return fusefs.Serve(ctx, c, args[0], opts)
		}))
	cmd.Flags().StringVar(&opts.Root, "root", "/", "the cluster's `folder` to show")
	cmd.Flags().BoolVar(&opts.ReadOnly, "read-only", false, "refuse every change")
	return a.tail.addTo(cmd)
}

// quotaOf stops asking about a folder that has no quota, whose whole tree the server would count each time.
func quotaOf(files wire.FilesClient, folder string) func(context.Context) (fusefs.Quota, error) {
	var none atomic.Bool
	return func(ctx context.Context) (fusefs.Quota, error) {
		if none.Load() {
			return fusefs.Quota{}, nil
		}
		q, err := files.GetQuota(ctx, &wire.PathRequest{Path: folder})
		if err != nil {
			return fusefs.Quota{}, err
		}
		if q.MaxSpace == 0 && q.MaxNames == 0 {
			none.Store(true)
			return fusefs.Quota{}, nil
		}
		return fusefs.Quota{Space: q.Space + q.Writing, MaxSpace: q.MaxSpace, Names: q.Names, MaxNames: q.MaxNames}, nil
	}
}

package cli

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/wire"
)

func (a *app) routerCommand() *cobra.Command {
	var cfg daemon.RouterConfig
	cmd := command("router", "Run a router, which shows all subclusters as one cluster",
		"fallow router --data /var/lib/fallow-router --join server.join --listen router-1.example.com",
		func(ctx context.Context, _ []string) error {
			switch {
			case cfg.Dir == "":
				return usagef("--data is needed")
			case cfg.Timeout < time.Second || cfg.Timeout > time.Hour:
				return usagef("--timeout must be from 1s to 1h")
			}
			cfg.Log = a.logger(slog.LevelInfo)
			return daemon.RunRouter(ctx, cfg)
		})
	f := cmd.Flags()
	f.StringVar(&cfg.Dir, "data", "", "`folder` for the router's credentials; an admin.conf that points at the routers appears here")
	f.StringVar(&cfg.Join, "join", "", "the server.join `file` from any server's data folder")
	f.StringVar(&cfg.Listen, "listen", "127.0.0.1:7700", "`HOST[:PORT]` to listen on")
	f.StringVar(&cfg.Advertise, "advertise", "", "`HOST[:PORT]` at which others reach it (default that of --listen)")
	f.DurationVar(&cfg.Timeout, "timeout", federation.DefaultTimeout, "refuse requests when out of touch with etcd for this long; after twice that, others take over its locks")
	hdfsFlags(cmd, &cfg.HDFS)
	return cmd
}

type subclusterRow struct {
	Name      string   `json:"name"`
	Up        bool     `json:"up"`
	Leader    string   `json:"leader,omitempty"`
	Servers   []string `json:"servers"`
	Nodes     int      `json:"nodes"` // that are live
	SpaceUsed int64    `json:"space_used"`
	SpaceFree int64    `json:"space_free"`
	Load      float64  `json:"load"` // calls a second
}

type routerRow struct {
	Addr    string `json:"addr"`
	Up      bool   `json:"up"`
	Version uint64 `json:"version"` // of the mount table that it has acknowledged
	Behind  uint64 `json:"behind"`
}

func upOr(up bool, otherwise string) string {
	if up {
		return "up"
	}
	return otherwise
}

func (a *app) subclustersCommand() *cobra.Command {
	ls := command("ls", "List the subclusters, with their space and their load at its latest peak", "fallow subclusters ls",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			list, err := o.mounts.Subclusters(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			var rows []subclusterRow
			for _, s := range list.Subclusters {
				rows = append(rows, subclusterRow{s.Name, s.Up, s.Leader, append([]string{}, s.Servers...), int(s.Nodes), s.SpaceUsed, s.SpaceFree, round(s.Load)})
			}
			return printList(a, rows, "NAME STATE LEADER NODES STORED FREE CALLS/S", func(s subclusterRow) []any {
				return []any{s.Name, upOr(s.Up, "down"), cmp.Or(s.Leader, "-"), s.Nodes, size.Format(s.SpaceUsed), size.Format(s.SpaceFree), fmt.Sprintf("%.1f", s.Load)}
			})
		}))
	var force bool
	rm := command("rm NAME", "Take a subcluster whose servers have been stopped out of the federation for good", "fallow subclusters rm east",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			_, err := o.mounts.RemoveSubcluster(ctx, &wire.RemoveSubclusterRequest{Name: wire.Text(args[0]), Force: force})
			return err
		}))
	rm.Flags().BoolVarP(&force, "force", "f", false, "remove its mounts too, and so give up all the data that it holds")
	return group("subclusters", "See the parts of a federation", a.listing(ls), rm)
}

func (a *app) routersCommand() *cobra.Command {
	ls := command("ls", "List the routers, and how many versions of the mount table each has yet to acknowledge", "fallow routers ls",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			list, err := o.mounts.Subclusters(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			var rows []routerRow
			for _, r := range list.Routers {
				rows = append(rows, routerRow{r.Addr, r.Up, r.Version, list.Version - min(r.Version, list.Version)})
			}
			return printList(a, rows, "ADDRESS STATE BEHIND", func(r routerRow) []any { return []any{r.Addr, upOr(r.Up, "silent"), r.Behind} })
		}))
	return group("routers", "See the routers of a federation", a.listing(ls))
}

package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

type serverRow struct {
	Name       string `json:"name"`
	Addr       string `json:"addr"`
	State      string `json:"state"`
	Behind     uint64 `json:"behind"`
	Subcluster string `json:"subcluster,omitempty"`
}

func (a *app) serversCommand() *cobra.Command {
	ls := command("ls", "List the servers, and how many journal entries each has yet to store", "fallow servers ls",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			list, err := o.servers.List(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			o.absent.note(list.Absent...)
			var rows []serverRow
			for _, s := range list.Servers {
				rows = append(rows, serverRow{s.Name, s.Addr, s.State, s.Behind, s.Subcluster})
			}
			header, row := withSubcluster(rows, func(s serverRow) string { return s.Subcluster },
				"NAME ADDRESS STATE BEHIND", func(s serverRow) []any { return []any{s.Name, s.Addr, s.State, s.Behind} })
			return printList(a, rows, header, row)
		}))
	rm := command("rm SERVER", "Take a server, given by name or address, out of the cluster for good", "fallow servers rm fallow-2.example.com:7700",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			list, err := o.servers.List(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			i := slices.IndexFunc(list.Servers, func(s *wire.ServerInfo) bool { return s.Name == args[0] || s.Addr == args[0] })
			if i < 0 {
				o.absent.note(list.Absent...)
				return fmt.Errorf("there is no server %q; see `fallow servers ls`", args[0])
			}
			_, err = o.servers.Remove(rpc.WithScope(ctx, list.Servers[i].Subcluster), &wire.ServerRef{Name: list.Servers[i].Name})
			return err
		}))
	return group("servers", "See the leader and its standbys, and replace them", a.scoped(a.listing(ls)), rm, a.recoverCommand())
}

func (a *app) recoverCommand() *cobra.Command {
	var dir string
	var dryRun bool
	cmd := command("recover", "Have a stopped server carry on alone, after most servers or etcd's data are lost for good", "fallow servers recover --data /var/lib/fallow",
		func(ctx context.Context, _ []string) error {
			if dir == "" {
				return usagef("--data is needed")
			}
			entry, err := daemon.Recover(ctx, dir, dryRun)
			if err != nil {
				return err
			}
			if fmt.Fprintf(a.stdout, "The state in %s ends at journal entry %d.\n", dir, entry); dryRun {
				return nil
			}
			fmt.Fprintln(a.stderr, "At its next start this server becomes the only one. Move the others' folders aside before they run again, and have them join.")
			return nil
		})
	cmd.Flags().StringVar(&dir, "data", "", "the server's data `folder`")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "only say how far the folder's state goes, to choose the server that goes furthest")
	return cmd
}

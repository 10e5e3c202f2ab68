package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/wire"
)

type serverRow struct {
	Name   string `json:"name"`
	Addr   string `json:"addr"`
	State  string `json:"state"`
	Behind uint64 `json:"behind"`
}

func (a *app) serversCommand() *cobra.Command {
	ls := command("ls", "List the servers, and how many journal entries each has yet to store", "fallow servers ls",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			list, err := o.servers.List(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			var rows []serverRow
			for _, s := range list.Servers {
				rows = append(rows, serverRow{s.Name, s.Addr, s.State, s.Behind})
			}
			return printList(a, rows, "NAME ADDRESS STATE BEHIND", func(s serverRow) []any { return []any{s.Name, s.Addr, s.State, s.Behind} })
		}))
	rm := command("rm SERVER", "Take a server, given by name or address, out of the cluster for good", "fallow servers rm fallow-2.example.com:7700",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			_, err := o.servers.Remove(ctx, &wire.ServerRef{Name: wire.Text(args[0])})
			return err
		}))
	return group("servers", "See the leader and its standbys, and replace them", a.listing(ls), rm, a.recoverCommand())
}

func (a *app) recoverCommand() *cobra.Command {
	var dir string
	cmd := command("recover", "Have a stopped server carry on alone, after most servers or etcd's data are lost for good", "fallow servers recover --data /var/lib/fallow",
		func(ctx context.Context, _ []string) error {
			if dir == "" {
				return usagef("--data is needed")
			}
			if err := daemon.Recover(ctx, dir); err != nil {
				return err
			}
			fmt.Fprintln(a.stderr, "At its next start this server becomes the only one. Empty the others' folders before they run again, and have them join.")
			return nil
		})
	cmd.Flags().StringVar(&dir, "data", "", "the server's data `folder`")
	return cmd
}

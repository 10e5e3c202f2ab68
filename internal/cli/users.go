package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

func (a *app) usersCommand() *cobra.Command {
	req := new(wire.AddUserRequest)
	add := command("add NAME", "Print a credential file for a user, and make the folder /user/NAME",
		"fallow users add etl --group analytics > etl.conf",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			key, err := auth.NewKey()
			if err != nil {
				return err
			}
			req.Name, req.PublicKey = wire.Text(args[0]), key.Public
			resp, err := o.AddUser(ctx, req)
			if err != nil {
				return err
			}
			cred, err := o.credential.As(resp.Certificate, key.PEM)
			if err == nil {
				_, err = a.stdout.Write(cred.Marshal())
			}
			return err
		}))
	add.Flags().StringSliceVar(&req.Groups, "group", nil, "a group that the user is in; may be repeated")
	add.Flags().BoolVar(&req.Admin, "admin", false, "let the user do anything")
	return group("users", "Let people and programs in", add)
}

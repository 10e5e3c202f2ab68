package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/wire"
)

type userRow struct {
	Name        string          `json:"name"`
	Groups      []string        `json:"groups"`
	Admin       bool            `json:"admin"`
	Count       uint32          `json:"credential_count"`
	Credentials []credentialRow `json:"credentials,omitempty"`
}

type credentialRow struct {
	Serial  uint64    `json:"serial"`
	Issued  time.Time `json:"issued"`
	Expires time.Time `json:"expires"`
	InUse   bool      `json:"in_use"` // by this command
}

func userRowOf(u *wire.User) userRow {
	return userRow{Name: u.Name, Groups: append([]string{}, u.Groups...), Admin: u.Admin, Count: u.CredentialCount}
}

func (u userRow) groups() string { return cmp.Or(strings.Join(u.Groups, ","), "-") }

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func texts(names []string) (valid []string) {
	for _, name := range names {
		valid = append(valid, wire.Text(name))
	}
	return valid
}

func (a *app) usersCommand() *cobra.Command {
	ls := command("ls", "List the users", "fallow users ls --json", a.withOperator(a.listUsers))
	show := command("show [NAME]", "Show a user's groups and credentials; by default your own", "fallow users show etl", a.withOperator(a.showUser))
	rm := command("rm NAME...", "Remove users, cancel their jobs and remove their schedules; their files and tables stay", "fallow users rm etl",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			return each(args, func(name string) error {
				_, err := o.access.RemoveUser(ctx, &wire.UserRef{Name: wire.Text(name)})
				return err
			})
		}))
	renew := command("renew", "Print your credential file with a new lifetime, for where it cannot rewrite itself", "fallow users renew > renewed.conf",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			resp, err := o.access.Renew(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			return a.printCredential(o.credential.Renewed(resp.Certificate))
		}))
	rotate := command("rotate FILE", "Revoke all copies of admin.conf, agent.join or server.join; each server writes a new one", "fallow users rotate agent.join",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			_, err := o.access.Rotate(ctx, &wire.RotateRequest{File: wire.Text(args[0])})
			if err == nil {
				fmt.Fprintf(a.stderr, "All copies of %s are revoked. Take the new one from a server's data folder.\n", args[0])
			}
			return err
		}))
	return group("users", "Let people and programs in, and shut them out",
		a.addUserCommand(), a.listing(ls), a.listing(show), a.setUserCommand(), rm, a.revokeUserCommand(), renew, rotate, a.pointCommand(), a.tokenCommand())
}

func (a *app) printCredential(cred *auth.Credential, err error) error {
	if err == nil {
		_, err = a.stdout.Write(cred.Marshal())
	}
	return err
}

func (a *app) addUserCommand() *cobra.Command {
	req := new(wire.AddUserRequest)
	cmd := command("add NAME", "Print a new credential file for a user; if need be, make the user and /user/NAME",
		"fallow users add etl --group analytics > etl.conf",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			key, err := auth.NewKey()
			if err != nil {
				return err
			}
			req.Name, req.Groups, req.PublicKey = wire.Text(args[0]), texts(req.Groups), key.Public
			resp, err := o.AddUser(ctx, req)
			if err != nil {
				return err
			}
			if resp.Warning != "" {
				a.report(errors.New(resp.Warning))
			}
			return a.printCredential(o.credential.As(resp.Certificate, key.PEM))
		}))
	cmd.Flags().StringSliceVar(&req.Groups, "group", nil, "a group for the user to join; may be repeated")
	cmd.Flags().BoolVar(&req.Admin, "admin", false, "let the user do anything")
	return cmd
}

func (a *app) pointCommand() *cobra.Command {
	return command("point [SUBCLUSTER]", "Print your credential file so that it points at the routers, or at one subcluster's servers",
		"fallow users point > routers.conf\nfallow users point east > east.conf",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			list, err := o.mounts.Subclusters(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			addrs, err := addressesOf(list, args)
			if err != nil {
				return err
			}
			return a.printCredential(o.credential.At(addrs))
		}))
}

// addressesOf returns those of the subcluster that is named, if one is, or else of the routers.
func addressesOf(list *wire.SubclusterList, named []string) (addrs []string, err error) {
	if len(named) == 0 {
		for _, r := range list.Routers {
			addrs = append(addrs, r.Addr)
		}
		if addrs == nil {
			err = errors.New("no router is running; start one with `fallow router`")
		}
		return addrs, err
	}
	var names []string
	for _, s := range list.Subclusters {
		if names = append(names, s.Name); s.Name == named[0] && len(s.Servers) == 0 {
			return nil, errors.New("the cluster is no federation, so this file points at its servers already")
		} else if s.Name == named[0] {
			return s.Servers, nil
		}
	}
	return nil, fmt.Errorf("there is no subcluster %q; there are only: %s", named[0], strings.Join(names, ", "))
}

func (a *app) setUserCommand() *cobra.Command {
	var cmd *cobra.Command
	var join, leave []string
	var admin bool
	cmd = command("set NAME", "Change a user's groups or rights, at once and also for their jobs",
		"fallow users set etl --join finance --leave analytics\nfallow users set ops --admin=false",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			req := &wire.SetUserRequest{Name: wire.Text(args[0]), Join: texts(join), Leave: texts(leave)}
			if cmd.Flags().Changed("admin") {
				req.Admin = &admin
			}
			_, err := o.access.SetUser(ctx, req)
			return err
		}))
	cmd.Flags().StringSliceVar(&join, "join", nil, "a `group` to join; may be repeated")
	cmd.Flags().StringSliceVar(&leave, "leave", nil, "a `group` to leave; may be repeated")
	cmd.Flags().BoolVar(&admin, "admin", false, "let the user do anything, or with =false no longer")
	cmd.MarkFlagsOneRequired("join", "leave", "admin")
	return cmd
}

func (a *app) revokeUserCommand() *cobra.Command {
	var cmd *cobra.Command
	var serial uint64
	cmd = command("revoke NAME", "Revoke all of a user's credentials, cancel their jobs and pause their schedules",
		"fallow users revoke etl\nfallow users revoke etl --serial 1797823800123",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			req := &wire.RevokeUserRequest{Name: wire.Text(args[0])}
			if cmd.Flags().Changed("serial") {
				req.Serial = &serial
			}
			_, err := o.access.RevokeUser(ctx, req)
			return err
		}))
	cmd.Flags().Uint64Var(&serial, "serial", 0, "revoke only the credential with this `number`, and leave jobs and schedules alone")
	return cmd
}

func (a *app) listUsers(ctx context.Context, o *operator, _ []string) error {
	var rows []userRow
	for after, more := "", true; more; {
		page, err := o.access.ListUsers(ctx, &wire.UserRef{Name: after})
		if err != nil {
			return err
		}
		for _, u := range page.Users {
			rows, after = append(rows, userRowOf(u)), u.Name
		}
		more = page.More
	}
	return printList(a, rows, "NAME GROUPS ADMIN CREDENTIALS", func(u userRow) []any { return []any{u.Name, u.groups(), yesNo(u.Admin), u.Count} })
}

func (a *app) showUser(ctx context.Context, o *operator, args []string) error {
	own := o.credential.Identity
	u, err := o.access.GetUser(ctx, &wire.UserRef{Name: wire.Text(append(args, own.Name)[0])})
	if err != nil {
		return err
	}
	row := userRowOf(u)
	for _, c := range u.Credentials {
		row.Credentials = append(row.Credentials, credentialRow{c.Serial, time.Unix(c.Issued, 0), time.Unix(c.Expires, 0), c.Serial == own.Serial})
	}
	return a.print(row, func() {
		if fields(a.stdout, "Name", row.Name, "Groups", row.groups(), "Admin", yesNo(row.Admin)); len(row.Credentials) > 0 {
			fmt.Fprintln(a.stdout)
			table(a.stdout, row.Credentials, "SERIAL ISSUED EXPIRES THIS-FILE", func(c credentialRow) []any {
				return []any{c.Serial, clock(c.Issued), clock(c.Expires), yesNo(c.InUse)}
			})
		}
	})
}

func (a *app) revokeNodeCommand() *cobra.Command {
	return command("revoke NODE...", "Shut nodes out at once, and bar their names", "fallow nodes revoke web-12",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			return each(args, func(name string) error {
				_, err := o.access.RevokeNode(ctx, &wire.NodeRef{Name: wire.Text(name)})
				return err
			})
		}))
}

func (a *app) readmitNodeCommand() *cobra.Command {
	return command("readmit NODE...", "Let revoked nodes enroll again, with a join file", "fallow nodes readmit web-12",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			return each(args, func(name string) error {
				_, err := o.access.ReadmitNode(ctx, &wire.NodeRef{Name: wire.Text(name)})
				return err
			})
		}))
}

// warnOfExpiry is for after a command that has reached a server, and so has renewed its
// credential file if it could.
func (a *app) warnOfExpiry() {
	path := a.config
	if path == "" {
		path, _ = auth.DefaultPath() // the command has found it
	}
	// A pipe could not be read a second time.
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return
	}
	if cred, err := auth.Load(path); err == nil && cred.Identity.Role == auth.User {
		if life := cred.Life(); time.Until(life.Until) < life.Until.Sub(life.From)/3 {
			fmt.Fprintf(a.stderr, "fallow: %s could not be renewed in place, and expires at %s; replace it with what `fallow users renew` prints\n",
				printable(path, ""), clock(life.Until.Local()))
		}
	}
}

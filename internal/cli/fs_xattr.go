package cli

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
)

func (a *app) getfattrCommand() *cobra.Command {
	type row struct {
		Path  string `json:"path"`
		Name  string `json:"name"`
		Value []byte `json:"value"`
	}
	var only string
	cmd := command("getfattr PATH...", "Show extended attributes", "fallow fs getfattr /raw/big\nfallow fs getfattr -n user.origin /raw/big --json    # values are in base64",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			var rows []row
			err := eachPath(ctx, c, args, func(path string) error {
				values, err := c.Xattrs(ctx, path)
				if _, has := values[only]; err == nil && only != "" && !has {
					return &fs.PathError{Op: "getfattr", Path: path, Err: fault.Newf(client.ErrNoAttribute, "it has no attribute %q", only)}
				}
				for _, name := range slices.Sorted(maps.Keys(values)) {
					if only == "" || name == only {
						rows = append(rows, row{path, name, append([]byte{}, values[name]...)}) // never null
					}
				}
				return err
			})
			if err != nil && rows == nil {
				return err
			}
			return errors.Join(err, printList(a, rows, "", func(r row) []any { return []any{r.Path, r.Name, strconv.Quote(string(r.Value))} }))
		}))
	cmd.Flags().StringVarP(&only, "name", "n", "", "show only this attribute")
	return a.listing(cmd)
}

func (a *app) setfattrCommand() *cobra.Command {
	var name, value, remove string
	cmd := command("setfattr PATH...", "Set or remove an extended attribute", "fallow fs setfattr -n user.origin -v crawl /raw/big\nfallow fs setfattr -x user.origin /raw/big",
		a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if (name == "") == (remove == "") || remove != "" && value != "" {
				return usagef("give either -n NAME with -v VALUE, or -x NAME")
			}
			return eachPath(ctx, c, args, func(path string) error {
				if remove != "" {
					return c.RemoveXattr(ctx, path, remove)
				}
				return c.SetXattr(ctx, path, name, []byte(value))
			})
		}))
	cmd.Flags().StringVarP(&name, "name", "n", "", "the attribute to set: user.NAME, or for admins trusted.NAME")
	cmd.Flags().StringVarP(&value, "value", "v", "", "its value")
	cmd.Flags().StringVarP(&remove, "remove", "x", "", "the attribute to remove")
	return cmd
}

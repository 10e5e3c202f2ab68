package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/backup"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/ensemble"
)

func (a *app) backupCommand() *cobra.Command {
	return a.scoped(command("backup FILE", "Save the cluster's metadata and its certificate authority; - is standard output", "fallow backup fallow-$(date +%F).tar.gz",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			var m backup.Manifest
			save := func(w io.Writer) error {
				archive, err := ensemble.Snapshot(ctx, o.servers)
				if err == nil {
					m, err = backup.Check(io.TeeReader(archive, w))
				}
				return err
			}
			var err error
			if info, statErr := os.Stat(args[0]); args[0] == "-" {
				err = save(a.stdout)
			} else if statErr == nil && !info.Mode().IsRegular() {
				return usagef("%s is not a file; name one, or give - and redirect that", args[0])
			} else {
				err = atomicfile.Fill(args[0], func(f *os.File) error { return save(f) })
			}
			if err != nil {
				return fmt.Errorf("back up to %s: %w", args[0], err)
			}
			fmt.Fprintf(a.stderr, "Saved %s as of %s. The backup holds the authority's key: keep it secret.\n", m.Subject(), m.Time.Format(time.RFC3339))
			return nil
		})))
}

func (a *app) restoreBackupCommand() *cobra.Command {
	var dir string
	cmd := command("restore FILE", "Make a server's data folder from a backup; - is standard input", "fallow restore fallow-2026-03-01.tar.gz --data /var/lib/fallow",
		func(ctx context.Context, args []string) error {
			if dir == "" {
				return usagef("--data is needed")
			}
			archive, err := a.open(ctx, args[0])
			if err != nil {
				return err
			}
			defer closeInput(archive)
			m, err := daemon.Restore(dir, archive)
			if err != nil {
				return fmt.Errorf("restore %s: %w", args[0], err)
			}
			fmt.Fprintf(a.stderr, "Restored %s as of %s. Stop its old servers, and then run: fallow server --data %s\n", m.Subject(), m.Time.Format(time.RFC3339), dir)
			return nil
		})
	cmd.Flags().StringVar(&dir, "data", "", "the new data `folder`")
	return cmd
}

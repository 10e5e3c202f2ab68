package cli

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/transfer"
)

type policyFlag scheduler.Policy

func (f *policyFlag) Type() string   { return "name" }
func (f *policyFlag) String() string { return string(*f) }

func (f *policyFlag) Set(s string) error {
	p, err := scheduler.ParsePolicy(s)
	*f = policyFlag(p)
	return err
}

type encryptionFlag transfer.Encryption

func (f *encryptionFlag) Type() string   { return "when" }
func (f *encryptionFlag) String() string { return string(*f) }

func (f *encryptionFlag) Set(s string) error {
	e, err := transfer.ParseEncryption(s)
	*f = encryptionFlag(e)
	return err
}

func serverFlags(cmd *cobra.Command, cfg *daemon.ServerConfig) {
	cfg.Policy, cfg.Encryption = scheduler.DefaultPolicy, transfer.OffLoopback
	cmd.Flags().StringVar(&cfg.Listen, "listen", "127.0.0.1:7700", "`HOST[:PORT]` to listen on")
	cmd.Flags().DurationVar(&cfg.DeadAfter, "dead-after", daemon.DefaultDeadAfter, "how long a node may be silent before its blocks are rebuilt")
	cmd.Flags().Var((*policyFlag)(&cfg.Policy), "policy", "scheduling policy: forecast, classes, recent-peak, most-free or current")
	cmd.Flags().Var((*encryptionFlag)(&cfg.Encryption), "encrypt-blocks", "encrypt block traffic: always, never, or auto, which spares only nodes on loopback")
	accessFlags(cmd, &cfg.Access)
	hdfsFlags(cmd, &cfg.HDFS)
}

func (a *app) serverCommand() *cobra.Command {
	var cfg daemon.ServerConfig
	cmd := command("server", "Run the server: the namespace, the scheduler and the job manager",
		"fallow server --data /var/lib/fallow --listen fallow-1.example.com\nfallow server --data /var/lib/fallow --listen fallow-2.example.com --join server.join",
		func(ctx context.Context, _ []string) error {
			switch {
			case cfg.Dir == "":
				return usagef("--data is needed")
			case cfg.DeadAfter <= 0:
				return usagef("--dead-after must be positive")
			}
			if err := mount.CheckName(cmp.Or(cfg.Subcluster, mount.Main)); err != nil {
				return usageError{err}
			}
			if err := cfg.Etcd.Check(); err != nil {
				return usageError{err}
			}
			// etcd's members would try to reach each other through it.
			if err := errors.Join(os.Unsetenv("HTTPS_PROXY"), os.Unsetenv("https_proxy")); err != nil {
				return err
			}
			cfg.Log = a.logger(slog.LevelInfo)
			return daemon.RunServer(ctx, cfg)
		})
	serverFlags(cmd, &cfg)
	cmd.Flags().StringVar(&cfg.Dir, "data", "", "`folder` for the server's state; admin.conf and agent.join appear here")
	cmd.Flags().StringVar(&cfg.Advertise, "advertise", "", "`HOST[:PORT]` at which others reach it (default that of --listen)")
	cmd.Flags().StringVar(&cfg.Join, "join", "", "join as a standby, with the server.join `file` from another server's data folder")
	cmd.Flags().StringVar(&cfg.Subcluster, "subcluster", "", "with --join, the `name` of the subcluster to stand by in, or to start if it is new (default that of the join file)")
	cmd.Flags().StringSliceVar(&cfg.Etcd.URLs, "etcd", nil, "keep the journal in the etcd at these `URLS`, not in an embedded one")
	cmd.Flags().StringVar(&cfg.Etcd.CA, "etcd-ca", "", "PEM `file` of that etcd's certificate authority")
	cmd.Flags().StringVar(&cfg.Etcd.Cert, "etcd-cert", "", "PEM `file` of a certificate that it accepts")
	cmd.Flags().StringVar(&cfg.Etcd.Key, "etcd-key", "", "PEM `file` of that certificate's key")
	return cmd
}

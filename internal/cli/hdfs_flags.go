package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/daemon"
)

// simpleFlag is --hdfs-auth.
type simpleFlag bool

func (f *simpleFlag) Type() string { return "mode" }

func (f *simpleFlag) String() string {
	if *f {
		return "simple"
	}
	return "token"
}

func (f *simpleFlag) Set(s string) error {
	if *f = s == "simple"; f.String() != s {
		return errors.New("use token or simple")
	}
	return nil
}

func hdfsFlags(cmd *cobra.Command, cfg *daemon.HDFSConfig) {
	cmd.Flags().StringVar(&cfg.Listen, "hdfs", "", "serve the HDFS protocol and WebHDFS at `HOST[:PORT]` (8020); off unless given")
	cmd.Flags().Var((*simpleFlag)(&cfg.Simple), "hdfs-auth", "token, or simple, which trusts any name that a client gives, admin's too")
}

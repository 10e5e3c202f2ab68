package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

func (a *app) simCommand() *cobra.Command {
	return group("sim", "Simulate what a fleet would yield; needs no cluster", append(a.simStorageCommands(), a.scheduleCommand(), a.simFederationCommand())...)
}

// simFlags are those that all simulations have.
type simFlags struct {
	traces  string
	history historyfile.Options
	seed    uint64
	svg     string
}

func (a *app) simulation(cmd *cobra.Command, f *simFlags) *cobra.Command {
	cmd.Flags().StringVar(&f.traces, "traces", "", "a `file` of tenants' CPU use, with the columns time, tenant and cpu")
	cmd.Flags().Uint64Var(&f.seed, "seed", 1, "the same seed gives the same result")
	cmd.Flags().StringVar(&f.svg, "svg", "", "also write a plot to this `file`")
	historyFlags(cmd, &f.history)
	return a.listing(cmd)
}

func (a *app) readTraces(ctx context.Context, f *simFlags) ([]tenancy.Series, error) {
	if f.traces == "" {
		return nil, usagef("--traces is needed")
	}
	file, err := a.readHistory(ctx, f.traces, f.history)
	if err != nil {
		return nil, err
	}
	return file.Series, nil
}

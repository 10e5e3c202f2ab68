package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// rollCallTimeout is short, since a revocation must get through to a server that is overloaded.
const rollCallTimeout = time.Second

// scoped gives an operator's command the flag --subcluster.
func (a *app) scoped(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&a.subcluster, "subcluster", "", "in a federation, only the subcluster of this `name`")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cmd.SetContext(rpc.WithScope(cmd.Context(), a.subcluster))
		return run(cmd, args)
	}
	return cmd
}

// absences are the subclusters that a router has left out of its replies, and why.
type absences map[string]string

func (a absences) note(absent ...*wire.Absence) {
	for _, s := range absent {
		a[s.Subcluster] = s.Reason
	}
}

func (a absences) names() []string { return slices.Sorted(maps.Keys(a)) }

func (a *app) warnOfAbsences(absent absences) {
	for _, name := range absent.names() {
		a.report(fmt.Errorf("this leaves out %s: %s", name, absent[name]))
	}
}

// everywhere is withOperator for a command that changes what all subclusters have in common.
func (a *app) everywhere(run func(ctx context.Context, o *operator, args []string) error) func(context.Context, []string) error {
	return a.withOperator(func(ctx context.Context, o *operator, args []string) error {
		// First, since the command may revoke its own credential.
		asking, cancel := context.WithTimeout(ctx, rollCallTimeout)
		defer cancel()
		list, _ := o.mounts.Subclusters(asking, &wire.Empty{}) // the command's own call will say why not
		err := run(ctx, o, args)
		for _, s := range list.GetSubclusters() {
			if !s.Up && err == nil {
				a.report(fmt.Errorf("the subcluster %s is out of touch, and will apply this once it is back", s.Name))
			}
		}
		return err
	})
}

// withSubcluster gives a listing a second column, if the rows are a federation's.
func withSubcluster[T any](rows []T, of func(T) string, header string, row func(T) []any) (string, func(T) []any) {
	if !slices.ContainsFunc(rows, func(r T) bool { return of(r) != "" }) {
		return header, row
	}
	return strings.Replace(header, " ", " SUBCLUSTER ", 1), func(r T) []any { return slices.Insert(row(r), 1, any(of(r))) }
}

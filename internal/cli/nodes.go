package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/wire"
)

// orders says what a node has been told, to follow its state.
func (n nodeRow) orders() (s string) {
	switch {
	case n.drained():
		s = ", drained"
	case n.Draining:
		s = fmt.Sprintf(", draining (%d left)", n.CopiesLeft)
	}
	if !n.HibernatesUntil.IsZero() {
		s += ", hibernating until " + n.HibernatesUntil.Format("15:04")
	}
	return s
}

func (n nodeRow) drained() bool { return n.Draining && n.CopiesLeft == 0 && n.AllocatedCores == 0 }

// order gives each node the same order, stopping at the first that is refused.
func order(ctx context.Context, o *operator, nodes []string, req *wire.OrderRequest) error {
	for _, node := range nodes {
		req.Node = wire.Text(node)
		if _, err := o.Order(ctx, req); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) drainCommand() *cobra.Command {
	var wait bool
	cmd := command("drain NODE...", "Move the copies off nodes, let their tasks finish, and give them no more", "fallow nodes drain --wait web-12",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			if err := order(ctx, o, args, &wire.OrderRequest{Drain: true}); err != nil || !wait {
				return err
			}
			return a.awaitDrained(ctx, o, args)
		}))
	cmd.Flags().BoolVarP(&wait, "wait", "w", false, "wait until the nodes can be switched off")
	return cmd
}

// awaitDrained gives up when the copies that are left have not moved for --patience.
func (a *app) awaitDrained(ctx context.Context, o *operator, names []string) error {
	for wait, before := backoff.For(a.patience), int64(-1); ; {
		clear(o.absent)
		nodes, err := o.nodes(ctx)
		unlisted := func(name string) bool {
			return !slices.ContainsFunc(nodes, func(n nodeRow) bool { return n.Name == name })
		}
		if i := slices.IndexFunc(names, unlisted); i >= 0 && err == nil {
			if len(o.absent) > 0 && wait.Wait(ctx) {
				continue
			}
			return fmt.Errorf("%s is no longer listed, so it may not be drained", names[i])
		}
		nodes = slices.DeleteFunc(nodes, func(n nodeRow) bool { return n.drained() || !slices.Contains(names, n.Name) })
		if err != nil || len(nodes) == 0 {
			return err
		}
		var left int64
		for _, n := range nodes {
			if left += n.CopiesLeft; !n.Draining {
				return fmt.Errorf("%s has been resumed", n.Name)
			}
		}
		if left != before || left == 0 { // only tasks are left, which take their time
			wait, before = backoff.For(a.patience), left
		}
		if !wait.Wait(ctx) {
			return fmt.Errorf("%s is still draining, and no copy of the last %d has moved in %v; do the other nodes suffice, and have they room?", nodes[0].Name, left, a.patience)
		}
	}
}

func (a *app) hibernateCommand() *cobra.Command {
	var period time.Duration
	cmd := command("hibernate NODE...", "Let nodes be away for a while without their blocks being rebuilt", "fallow nodes hibernate web-12 && ssh web-12 reboot",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			if period <= 0 {
				return usagef("--for must be positive")
			}
			return order(ctx, o, args, &wire.OrderRequest{Hibernate: int64(period)})
		}))
	cmd.Flags().DurationVar(&period, "for", 30*time.Minute, "for how long at most; a node's return ends it")
	return cmd
}

func (a *app) resumeCommand() *cobra.Command {
	return command("resume NODE...", "Return drained or hibernating nodes to service", "fallow nodes resume web-12",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			return order(ctx, o, args, new(wire.OrderRequest))
		}))
}

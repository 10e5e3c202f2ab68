package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// anyone stands for a queue's having no list of submitters.
const anyone = "anyone"

type queueRow struct {
	Name                string     `json:"name"`
	Weight              float64    `json:"weight"`
	Guarantee           amountCell `json:"guarantee,omitzero"`
	Limit               amountCell `json:"limit,omitzero"`
	PreemptAfterSeconds float64    `json:"preempt_after_seconds"`
	NoticeSeconds       float64    `json:"notice_seconds"`
	Submitters          []string   `json:"submitters,omitempty"`
	Jobs                uint32     `json:"jobs"`
	Used                sizeCell   `json:"used"`
	Demand              sizeCell   `json:"demand"`
	Share               sizeCell   `json:"share"`
}

type amountCell struct {
	Cores   float64 `json:"cores,omitempty"`
	Memory  int64   `json:"memory,omitempty"`
	Percent float64 `json:"percent,omitempty"`
}

func amountCellOf(a *wire.Amount) amountCell {
	return amountCell{float64(a.GetMilliCores()) / 1000, a.GetMemory(), a.GetPercent()}
}

func (a amountCell) String() string {
	r := tenancy.Resources{MilliCores: int64(math.Round(a.Cores * 1000)), Memory: a.Memory}
	return scheduler.Amount{Resources: r, Percent: a.Percent}.String()
}

type sizeCell struct {
	Cores  float64 `json:"cores"`
	Memory int64   `json:"memory"`
}

func sizeCellOf(r *wire.Resources) sizeCell {
	return sizeCell{float64(r.GetMilliCores()) / 1000, r.GetMemory()}
}

func (s sizeCell) String() string {
	if s.Cores == 0 {
		return "0"
	}
	return fmt.Sprintf("%.1f cores, %s", s.Cores, size.Format(s.Memory))
}

func (a *app) queuesCommand() *cobra.Command {
	ls := command("ls", "List the queues, with what each uses, wants and is due", "fallow queues ls --json", a.withOperator(a.listQueues))
	rm := command("rm NAME...", "Remove queues whose jobs have ended", "fallow queues rm adhoc",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			return each(args, func(name string) error {
				_, err := o.RemoveQueue(ctx, &wire.QueueRef{Name: wire.Text(name)})
				return err
			})
		}))
	cmd, list := group("queues", "See and set how jobs share the cluster", a.listing(ls), a.setQueueCommand(), rm), ls.RunE
	a.scoped(ls)
	refuse := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return refuse(cmd, args)
		}
		return list(cmd, nil)
	}
	return a.scoped(a.listing(cmd))
}

func (a *app) listQueues(ctx context.Context, o *operator, _ []string) error {
	list, err := o.Queues(ctx, &wire.Empty{})
	if err != nil {
		return err
	}
	o.absent.note(list.Absent...)
	var rows []queueRow
	for _, q := range list.Queues {
		s := q.Settings
		rows = append(rows, queueRow{
			Name: s.Name, Weight: s.GetWeight(), Guarantee: amountCellOf(s.Guarantee), Limit: amountCellOf(s.Limit),
			PreemptAfterSeconds: time.Duration(s.GetPreemptAfter()).Seconds(), NoticeSeconds: time.Duration(s.GetNotice()).Seconds(),
			Submitters: s.Submitters.GetNames(), Jobs: q.Jobs, Used: sizeCellOf(q.Used), Demand: sizeCellOf(q.Demand), Share: sizeCellOf(q.Share),
		})
	}
	return printList(a, rows, "NAME WEIGHT GUARANTEE LIMIT PREEMPTS JOBS USED DEMAND SHARE SUBMITTERS", func(q queueRow) []any {
		preempts, submitters := fmt.Sprintf("%gs+%gs", q.PreemptAfterSeconds, q.NoticeSeconds), cmp.Or(strings.Join(q.Submitters, ","), anyone)
		return []any{q.Name, q.Weight, q.Guarantee, q.Limit, preempts, q.Jobs, q.Used, q.Demand, q.Share, submitters}
	})
}

func (a *app) setQueueCommand() *cobra.Command {
	req := new(wire.QueueSettings)
	cmd := command("set NAME", "Make a queue, or change the settings that are given",
		"fallow queues set etl --weight 2 --guarantee 25%\nfallow queues set adhoc --limit 16cores,64GiB\nfallow queues set adhoc --limit none",
		a.everywhere(func(ctx context.Context, o *operator, args []string) error {
			req.Name = wire.Text(args[0])
			_, err := o.SetQueue(ctx, req)
			return err
		}))
	amount := func(field **wire.Amount) func(string) error {
		return func(s string) error {
			a, err := scheduler.ParseAmount(s)
			*field = &wire.Amount{MilliCores: a.MilliCores, Memory: a.Memory, Percent: a.Percent}
			return err
		}
	}
	duration := func(field **int64) func(string) error {
		return func(s string) error {
			d, err := time.ParseDuration(s)
			*field = new(int64(d))
			return err
		}
	}
	flags, initial := cmd.Flags(), scheduler.NewQueue("")
	flags.Func("weight", fmt.Sprintf("its share beside other queues, as a `number` (at first %v)", initial.Weight), func(s string) error {
		weight, err := strconv.ParseFloat(s, 64)
		if req.Weight = &weight; err != nil {
			return errors.New("not a number")
		}
		return nil
	})
	flags.Func("guarantee", "the `amount` that it gets before others: 25% of what tenants leave, 8cores,32GiB, either of those two, or none", amount(&req.Guarantee))
	flags.Func("limit", "the most that it may hold, as such an `amount`", amount(&req.Limit))
	flags.Func("preempt-after", fmt.Sprintf("the `time` that it waits below its guarantee before it preempts (at first %v)", initial.PreemptAfter), duration(&req.PreemptAfter))
	flags.Func("notice", fmt.Sprintf("the `time` that it gives the tasks that it preempts to finish (at first %v)", initial.Notice), duration(&req.Notice))
	flags.Func("submitters", "who may submit besides admins, as a `list` of users and @groups, or anyone (at first anyone)", func(s string) error {
		if req.Submitters == nil {
			req.Submitters = new(wire.Submitters)
		}
		if s != anyone {
			req.Submitters.Names = append(req.Submitters.Names, strings.Split(wire.Text(s), ",")...)
		}
		return nil
	})
	return cmd
}

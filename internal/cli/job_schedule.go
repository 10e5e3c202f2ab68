package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/calendar"
)

func (a *app) jobScheduleCommand() *cobra.Command {
	change := func(verb, short string, do func(*client.Client, context.Context, string) error) *cobra.Command {
		return command(verb+" ID|NAME...", short, "fallow job schedule "+verb+" nightly",
			a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
				return each(args, func(ref string) error { return do(c, ctx, ref) })
			}))
	}
	return group("schedule", "Manage recurring jobs, which `job run` makes from a spec with a schedule",
		a.listing(command("ls", "List your schedules, or everyone's for an admin", "fallow job schedule ls", a.withClient(a.listSchedules))),
		change("pause", "Stop schedules from firing; their jobs go on", (*client.Client).PauseSchedule),
		change("resume", "Have schedules fire again, from their next slot", (*client.Client).ResumeSchedule),
		change("rm", "Remove schedules; their jobs go on", (*client.Client).RemoveSchedule))
}

func (a *app) listSchedules(ctx context.Context, c *client.Client, _ []string) error {
	schedules, err := c.Schedules(ctx)
	if err := a.tolerate(err); err != nil {
		return err
	}
	return printList(a, schedules, "ID NAME OWNER STATE SCHEDULE TIMEZONE OVERLAP NEXT FIRED SKIPS LAST NOTE", func(s *client.Schedule) []any {
		state, next := "active", s.Next
		if s.Paused {
			state = "paused"
		}
		if zone, err := time.LoadLocation(s.Timezone); err == nil {
			next = next.In(zone)
		}
		last := strings.TrimSpace(s.LastJob + " " + string(s.LastState))
		note, _, _ := strings.Cut(cmp.Or(s.LastError, s.Warning, s.LastSkip), "; its standard error")
		return []any{s.ID, s.Name, s.Owner, state, s.Rule, s.Timezone, s.Overlap, cmp.Or(clock(next), "-"), s.Fired, s.Skips, cmp.Or(last, "-"), note}
	})
}

// announceSchedule says what has become of a spec with a schedule.
func (a *app) announceSchedule(ctx context.Context, c *client.Client, id string, zone *time.Location) error {
	s, err := c.Schedule(ctx, id)
	if err != nil {
		return err
	}
	done, next := "registered", "it next fires at "+calendar.Show(s.Next.In(zone))
	if s.Revision > 1 {
		done = "replaced"
	}
	if s.Paused {
		next = "it stays paused until `fallow job schedule resume " + id + "`"
	}
	fmt.Fprintf(a.stderr, "%s %s (%s); %s\n", done, id, printable(s.Name, ""), next)
	if s.Warning != "" {
		fmt.Fprintln(a.stderr, "warning:", printable(s.Warning, ""))
	}
	return nil
}

// startOf says why a job with a deadline no longer waits.
func startOf(job *client.Job) string {
	if !job.Starts.IsZero() {
		return ""
	}
	return job.StartReason
}

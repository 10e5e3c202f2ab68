package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

const movePoll = 100 * time.Millisecond

type moveRow struct {
	ID            uint64    `json:"id"`
	Path          string    `json:"path"`
	From          string    `json:"from"`
	To            string    `json:"to"`
	Step          string    `json:"step"`
	Origin        string    `json:"origin"`
	Router        string    `json:"router,omitempty"`
	Job           string    `json:"job,omitempty"`
	Recopies      int       `json:"recopies"`
	Files         int64     `json:"files"`
	Bytes         int64     `json:"bytes"`
	Started       time.Time `json:"started"`
	Finished      time.Time `json:"finished,omitzero"`
	PausedSeconds float64   `json:"paused_seconds"`
	Error         string    `json:"error,omitempty"`
}

func moveRowOf(m *wire.Migration) moveRow {
	row := moveRow{
		ID: m.Id, Path: m.Path, From: m.From, To: m.To, Step: m.Step, Origin: m.Origin, Router: m.Router, Job: m.Job, Recopies: int(m.Recopies),
		Files: m.Files, Bytes: m.Bytes, Started: time.Unix(0, m.Started), PausedSeconds: round(time.Duration(m.Paused).Seconds()), Error: m.Error,
	}
	if m.Finished != 0 {
		row.Finished = time.Unix(0, m.Finished)
	}
	return row
}

func (a *app) moveMountCommand() *cobra.Command {
	var detach bool
	cmd := command("move PATH SUBCLUSTER", "Move a folder to another subcluster while it is in use", "fallow mounts move /data/2029 east",
		a.withMountPath(func(ctx context.Context, o *operator, p string, rest []string) error {
			m, err := o.mounts.Move(ctx, &wire.MoveRequest{Path: p, Subcluster: wire.Text(rest[0])})
			if err == nil && !detach {
				err = a.followMoves(ctx, o, []*wire.Migration{m}, func(done *wire.Migration) { m = done })
			}
			if err != nil {
				return err
			}
			return a.print(moveRowOf(m), func() {
				if !detach {
					fmt.Fprintln(a.stdout, moved(m))
				}
			})
		}))
	cmd.Flags().BoolVarP(&detach, "detach", "d", false, "return once the move is in the log")
	return a.listing(cmd)
}

func moved(m *wire.Migration) string {
	return fmt.Sprintf("Moved %s from %s to %s: %s, %s. Writes waited for %.1fs.",
		printable(m.Path, ""), m.From, m.To, count(m.Files, "file"), size.Format(m.Bytes), time.Duration(m.Paused).Seconds())
}

// followMoves returns once all have ended, and fails if any is undone. It tells done of the others.
func (a *app) followMoves(ctx context.Context, o *operator, moves []*wire.Migration, done func(*wire.Migration)) (undone error) {
	const goOn = "the moves go on, see `fallow mounts moves`"
	open := map[uint64]*wire.Migration{}
	for _, m := range moves {
		open[m.Id] = m
	}
	for len(open) > 0 {
		select {
		case <-time.After(movePoll):
		case <-ctx.Done():
		}
		list, err := o.mounts.Migrations(ctx, &wire.Empty{})
		if err != nil {
			return interrupted(ctx, fmt.Errorf("%w; %s", err, goOn), "interrupted; "+goOn)
		}
		still := map[uint64]*wire.Migration{}
		for _, m := range list.Migrations {
			switch before := open[m.Id]; {
			case before == nil:
			case m.Finished == 0:
				if still[m.Id] = m; m.Error != before.Error && m.Error != "" {
					fmt.Fprintf(a.stderr, "The move of %s waits: %s\n", printable(m.Path, ""), printable(m.Error, ""))
				}
			case m.Error != "":
				undone = errors.Join(undone, fmt.Errorf("the move of %s to %s has been undone: %s", m.Path, m.To, m.Error))
			default:
				done(m)
			}
			delete(open, m.Id)
		}
		for _, m := range open {
			undone = errors.Join(undone, fmt.Errorf("the move of %s has ended too long ago to say how; see `fallow mounts ls`", m.Path))
		}
		open = still
	}
	return undone
}

func (a *app) movesCommand() *cobra.Command {
	return a.listing(command("moves", "List the moves that are under way, and the latest that have ended", "fallow mounts moves",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			list, err := o.mounts.Migrations(ctx, &wire.Empty{})
			if err != nil {
				return err
			}
			var rows []moveRow
			for _, m := range list.Migrations {
				rows = append(rows, moveRowOf(m))
			}
			return printList(a, rows, "PATH FROM TO STEP FILES SIZE TOOK PAUSED NOTE", func(m moveRow) []any {
				return []any{m.Path, m.From, m.To, m.Step, m.Files, size.Format(m.Bytes), took(m.Started, m.Finished), fmt.Sprintf("%.1fs", m.PausedSeconds), cmp.Or(m.Error, m.Job)}
			})
		})))
}

func (a *app) cancelMoveCommand() *cobra.Command {
	return command("cancel PATH", "Undo a move that has yet to switch the folder to its new subcluster", "fallow mounts cancel /data/2029",
		a.withMountPath(func(ctx context.Context, o *operator, p string, _ []string) error {
			_, err := o.mounts.Cancel(ctx, &wire.MoveRequest{Path: p})
			return err
		}))
}

package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

// accessFlags gives a server's command the flags of cfg.
func accessFlags(cmd *cobra.Command, cfg *daemon.AccessConfig) {
	const shortest, longest, smallest = 10 * time.Second, 5 * 365 * 24 * time.Hour, 1 << 20
	usage := fmt.Sprintf("the `time` that a certificate lasts unless it is renewed (default %gh)", daemon.DefaultCredentialLife.Hours())
	cmd.Flags().Func("credential-life", usage, func(s string) (err error) {
		if cfg.CredentialLife, err = time.ParseDuration(s); err == nil && (cfg.CredentialLife < shortest || cfg.CredentialLife > longest) {
			err = fmt.Errorf("it must be from %v to %gh", shortest, longest.Hours())
		}
		return err
	})
	usage = fmt.Sprintf("the `size` that this server's audit log may take (default %s)", size.Format(daemon.DefaultAuditSize))
	cmd.Flags().Func("audit-size", usage, func(s string) (err error) {
		if cfg.AuditSize, err = size.Parse(s); err == nil && cfg.AuditSize < smallest {
			err = fmt.Errorf("it must be at least %s", size.Format(smallest))
		}
		return err
	})
}

func (a *app) auditCommand() *cobra.Command {
	var f audit.Filter
	var dir string
	cmd := command("audit", "Show who did what, the latest last",
		"fallow audit --user etl --since 2h\nfallow audit --path /data --call Remove --json\nfallow audit --data /var/lib/fallow --refused",
		func(ctx context.Context, args []string) error {
			if f.Limit < 1 || f.Limit > audit.MaxLimit {
				return usagef("--limit must be from 1 to %d; go further back with --until", audit.MaxLimit)
			}
			if dir != "" {
				return a.printEvents(audit.SearchFiles(ctx, filepath.Join(dir, daemon.AuditDir), f))
			}
			return a.withOperator(func(ctx context.Context, o *operator, _ []string) error { return a.printEvents(o.audit(ctx, f)) })(ctx, args)
		})
	flags := cmd.Flags()
	flags.StringVar(&f.User, "user", "", "only calls by this user, their jobs, or a node of this `name`")
	flags.StringVar(&f.Call, "call", "", "only calls of this `name`, such as Files, Remove or Files.Remove")
	flags.StringVar(&f.Path, "path", "", "only calls about this `path` or what is under it")
	flags.BoolVar(&f.Refused, "refused", false, "only calls that were refused")
	flags.BoolVar(&f.Durable, "durable", false, "only administrative changes and joins, which all servers keep")
	flags.Func("since", "only from this `time` on: 2h for so long ago, 2027-01-31, or as in RFC 3339", momentFlag(&f.Since))
	flags.Func("until", "only before this `time`", momentFlag(&f.Until))
	flags.IntVarP(&f.Limit, "limit", "n", 100, "show the latest so many")
	flags.StringVar(&dir, "data", "", "read the files in this server's data `folder`, instead of asking the leader")
	return a.scoped(a.listing(cmd))
}

func momentFlag(t *time.Time) func(string) error {
	return func(s string) error {
		if ago, err := time.ParseDuration(s); err == nil {
			*t = time.Now().Add(-ago)
			return nil
		}
		for _, layout := range []string{time.RFC3339, time.DateTime, time.DateOnly} {
			// Others do not fit in Unix nanoseconds.
			if at, err := time.ParseInLocation(layout, s, time.Local); err == nil && at.Year() > 1970 && at.Year() < 2262 {
				*t = at
				return nil
			}
		}
		return errors.New("use a time such as 2h, 2027-01-31 or 2027-01-31T12:00:00Z")
	}
}

func (o *operator) audit(ctx context.Context, f audit.Filter) (lines [][]byte, err error) {
	req := &wire.AuditRequest{
		User: wire.Text(f.User), Call: wire.Text(f.Call), Path: wire.Text(f.Path), Refused: f.Refused, Durable: f.Durable, Limit: uint32(f.Limit),
	}
	if !f.Since.IsZero() {
		req.Since = f.Since.UnixNano()
	}
	if !f.Until.IsZero() {
		req.Until = f.Until.UnixNano()
	}
	stream, err := o.access.Audit(ctx, req)
	for err == nil {
		var e *wire.AuditEvent
		if e, err = stream.Recv(); e.GetAbsent() != nil {
			o.absent.note(e.Absent)
		} else if err == nil {
			lines = append(lines, e.Json)
		} else if errors.Is(err, io.EOF) {
			return lines, nil
		}
	}
	return nil, err
}

func (a *app) printEvents(lines [][]byte, err error) error {
	if err != nil {
		return err
	}
	raw, events := []json.RawMessage{}, make([]audit.Event, len(lines))
	for i, line := range lines {
		if events[i], err = audit.Parse(line); err != nil {
			return err
		}
		raw = append(raw, line)
	}
	return a.print(raw, func() {
		header, row := withSubcluster(events, func(e audit.Event) string { return e.Subcluster }, "TIME WHO FROM CALL OUTCOME WHAT", func(e audit.Event) []any {
			return []any{clock(e.Time.Local()), callerOf(e), cmp.Or(e.From, "-"), e.Call, e.Outcome, subjectOf(e)}
		})
		table(a.stdout, events, header, row)
	})
}

func callerOf(e audit.Event) string {
	if e.Role == "user" || e.Role == "" || strings.HasSuffix(e.Role, "-join") {
		return cmp.Or(e.User, "-")
	}
	return e.User + "/" + e.Role
}

// subjectOf quotes what could pass for more than one word.
func subjectOf(e audit.Event) string {
	var words []string
	for _, p := range e.Paths {
		if quoted := strconv.Quote(p); quoted != `"`+p+`"` || strings.Contains(p, " ") {
			p = quoted
		}
		words = append(words, p)
	}
	for _, name := range slices.Sorted(maps.Keys(e.Details)) {
		value, _ := json.Marshal(e.Details[name]) // it came from JSON
		words = append(words, name+"="+string(value))
	}
	if e.Reason != "" {
		words = append(words, "("+e.Reason+")")
	}
	return strings.Join(words, " ")
}

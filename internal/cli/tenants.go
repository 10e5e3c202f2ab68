package cli

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
	"github.com/fallow/fallow/internal/wire"
)

// A profileRow is what history says about a tenant.
type profileRow struct {
	Tenant      string  `json:"tenant"`
	Pattern     string  `json:"pattern"`
	PeriodHours float64 `json:"period_hours"`
	Class       string  `json:"class"`
	Mean        float64 `json:"mean"`
	Peak        float64 `json:"peak"`
	Samples     int64   `json:"samples"`
	Provisional bool    `json:"provisional"`
}

const profileHeader = "TENANT PATTERN PERIOD CLASS MEAN PEAK"

func (p profileRow) cells() []any {
	period, mean, peak := "-", "-", percent(p.Peak)
	if p.Samples > 0 {
		mean = percent(p.Mean)
	}
	if p.PeriodHours > 0 {
		period = fmt.Sprintf("%.3gh", p.PeriodHours)
	}
	if p.Provisional {
		peak += " (assumed)"
	}
	return []any{p.Tenant, p.Pattern, period, p.Class, mean, peak}
}

type tenantRow struct {
	profileRow
	Nodes       []string `json:"nodes"`
	Reimages    int64    `json:"reimages"`
	ReimageRate float64  `json:"reimage_rate"`
}

type classRow struct {
	Class   string   `json:"class"`
	Pattern string   `json:"pattern"`
	Mean    float64  `json:"mean"`
	Peak    float64  `json:"peak"`
	Tenants []string `json:"tenants"`
}

const classHeader = "CLASS PATTERN MEAN PEAK TENANTS MEMBERS"

func (c classRow) cells() []any {
	return []any{c.Class, c.Pattern, percent(c.Mean), percent(c.Peak), len(c.Tenants), some(c.Tenants, 3)}
}

// round drops digits that no measurement of use has.
func round(x float64) float64 { return math.Round(x*1e4) / 1e4 }

func (o *operator) tenants(ctx context.Context) (tenants []tenantRow, classes []classRow, err error) {
	list, err := o.Tenants(ctx, &wire.Empty{})
	if err != nil {
		return nil, nil, err
	}
	o.absent.note(list.Absent...)
	nodes, err := o.nodes(ctx)
	owned := map[string][]string{}
	for _, n := range nodes {
		owned[n.Tenant] = append(owned[n.Tenant], n.Name)
	}
	for _, t := range list.Tenants {
		profile := profileRow{t.Name, t.Pattern, round(t.PeriodHours), t.Class, round(t.Mean), round(t.Peak), t.Samples, t.Provisional}
		tenants = append(tenants, tenantRow{profile, append([]string{}, owned[t.Name]...), t.Reimages, round(t.ReimageRate)})
	}
	for _, c := range list.Classes {
		classes = append(classes, classRow{c.Name, c.Pattern, round(c.Mean), round(c.Peak), c.Tenants})
	}
	return tenants, classes, err
}

func (a *app) tenantsCommand() *cobra.Command {
	ls := command("ls", "List the tenants", "fallow tenants ls", a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
		tenants, _, err := o.tenants(ctx)
		if err != nil {
			return err
		}
		return printList(a, tenants, profileHeader+" NODES REIMAGES", func(t tenantRow) []any { return append(t.cells(), len(t.Nodes), t.Reimages) })
	}))
	classes := command("classes", "List the classes of tenants that behave alike", "fallow tenants classes",
		a.withOperator(func(ctx context.Context, o *operator, _ []string) error {
			_, classes, err := o.tenants(ctx)
			if err != nil {
				return err
			}
			return printList(a, classes, classHeader, classRow.cells)
		}))
	show := command("show TENANT", "Show a tenant's class, nodes and reimages, and with --json its history", "fallow tenants show search", a.withOperator(a.showTenant))
	return group("tenants", "See what has been learnt about the services that own the nodes",
		a.scoped(a.listing(ls)), a.scoped(a.listing(show)), a.scoped(a.listing(classes)), a.listing(a.classifyCommand()), a.scoped(a.importCommand()))
}

func (a *app) showTenant(ctx context.Context, o *operator, args []string) error {
	tenants, _, err := o.tenants(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(tenants, func(t tenantRow) bool { return t.Tenant == args[0] })
	if i < 0 {
		return fmt.Errorf("there is no tenant %q; see `fallow tenants ls`", args[0])
	}
	h, err := o.History(ctx, &wire.HistoryRequest{Tenant: args[0]})
	if err != nil {
		return err
	}
	o.absent.note(h.Absent...)

	type point struct {
		Time   time.Time `json:"time"`
		CPU    float32   `json:"cpu"`
		Memory *float32  `json:"memory,omitempty"`
	}
	type reimage struct {
		Time time.Time `json:"time"`
		Node string    `json:"node,omitempty"`
	}
	t := struct {
		tenantRow
		History    []point   `json:"history"`
		ReimageLog []reimage `json:"reimage_log"`
	}{tenants[i], []point{}, []reimage{}}
	for i, at := range h.Times {
		p := point{Time: time.Unix(at, 0), CPU: h.Cpu[i]}
		if h.Memory[i] >= 0 {
			p.Memory = &h.Memory[i]
		}
		t.History = append(t.History, p)
	}
	for _, r := range h.Reimages {
		t.ReimageLog = append(t.ReimageLog, reimage{time.Unix(r.Time, 0), r.Node})
	}
	return a.print(t, func() {
		history := "none yet"
		if n := len(t.History); n > 0 {
			history = fmt.Sprintf("%s, from %s to %s", count(n, "sample"), clock(t.History[0].Time), clock(t.History[n-1].Time))
		}
		c := t.cells()
		fields(a.stdout, "Tenant", c[0], "Pattern", c[1], "Period", c[2], "Class", c[3], "Mean", c[4], "Peak", c[5],
			"History", history, "Nodes", some(t.Nodes, 10), "Reimages", fmt.Sprintf("%d in the last year, %.2f per node and month", t.Reimages, t.ReimageRate))
		table(a.stdout, t.ReimageLog[max(len(t.ReimageLog)-10, 0):], "", func(r reimage) []any { return []any{"", clock(r.Time), r.Node} })
	})
}

func (a *app) classifyCommand() *cobra.Command {
	var opts historyfile.Options
	cmd := command("classify FILE", "Classify the tenants in a history file; needs no cluster", "fallow tenants classify cpu.csv.gz --json",
		func(ctx context.Context, args []string) error {
			file, err := a.readHistory(ctx, args[0], opts)
			if err != nil {
				return err
			}
			if len(file.Series) == 0 {
				return fmt.Errorf("%s has reimages but no CPU use; classes need the columns time, tenant and cpu", args[0])
			}
			var rows []profileRow
			for _, p := range classify.Classify(file.Series).Profiles {
				rows = append(rows, profileRow{p.Tenant, string(p.Pattern), round(p.Period.Hours()), p.Class, round(p.Mean), round(p.Peak), int64(p.Samples), p.Provisional})
			}
			return printList(a, rows, profileHeader, profileRow.cells)
		})
	historyFlags(cmd, &opts)
	return cmd
}

func historyFlags(cmd *cobra.Command, o *historyfile.Options) {
	f := cmd.Flags()
	f.StringVar(&o.Unit, "unit", "", "what the values are: fraction, percent, or the number that means fully busy")
	f.StringVar(&o.Tenant, "tenant", "", "the tenant of rows that name none (default the file's name)")
	f.StringVar(&o.TimeFormat, "time-format", "", "dmy, mdy, ymd, unix, unix-ms, unix-us, unix-ns or excel")
	f.StringVar(&o.Timezone, "timezone", "", "the zone of times that state none (default UTC)")
	f.StringVar(&o.Encoding, "encoding", "", "the code page of a file that is neither UTF-8 nor UTF-16, such as windows-1252")
	f.StringVar(&o.TimeColumn, "time-column", "", "the heading or number of the column of times")
	f.StringVar(&o.TenantColumn, "tenant-column", "", "the heading or number of the column of tenants, or a Prometheus label")
	f.StringVar(&o.CPUColumn, "cpu-column", "", "the heading or number of the column of CPU use")
}

func (a *app) readHistory(ctx context.Context, name string, opts historyfile.Options) (*historyfile.File, error) {
	r, err := a.open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer closeInput(r)
	return historyfile.Read(r, name, opts)
}

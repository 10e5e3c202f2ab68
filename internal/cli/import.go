package cli

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
	"github.com/fallow/fallow/internal/wire"
)

// importBatch is about how many samples go in one request.
const importBatch = 200_000

func (a *app) importCommand() *cobra.Command {
	var opts historyfile.Options
	cmd := command("import FILE...", "Load tenants' past CPU use or reimages, and classify again",
		"fallow tenants import cpu.csv.gz reimages.csv",
		a.withOperator(func(ctx context.Context, o *operator, args []string) error {
			// Nothing is sent unless every file is good.
			var imports []*historyImport
			for _, name := range args {
				file, err := a.readHistory(ctx, name, opts)
				if err != nil {
					return err
				}
				imp, err := prepareImport(file)
				if err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				imports = append(imports, imp)
			}
			for i, imp := range imports {
				if err := imp.send(ctx, o); err != nil {
					return fmt.Errorf("%s: %w", args[i], err)
				}
				fmt.Fprintf(a.stdout, "%s: imported %s and %s of %s\n", args[i], count(imp.samples, "sample"), count(imp.reimages, "reimage"), count(len(imp.tenants), "tenant"))
				if imp.moved {
					fmt.Fprintln(a.stderr, "History that ended too long ago to be kept was moved forward by whole weeks, to end within the last one.")
				}
				if imp.dropped > 0 {
					fmt.Fprintf(a.stderr, "Left out %s: use is kept for 30 days, and reimages for a year.\n", count(imp.dropped, "older row"))
				}
			}
			return nil
		}))
	historyFlags(cmd, &opts)
	return cmd
}

// A historyImport is a file made ready to send.
type historyImport struct {
	tenants                    map[string]*wire.TenantHistory
	samples, reimages, dropped int
	moved                      bool
}

func prepareImport(file *historyfile.File) (*historyImport, error) {
	imp := &historyImport{tenants: map[string]*wire.TenantHistory{}}
	of := func(tenant string) *wire.TenantHistory {
		if imp.tenants[tenant] == nil {
			imp.tenants[tenant] = &wire.TenantHistory{Tenant: tenant}
		}
		return imp.tenants[tenant]
	}
	for _, s := range file.Series {
		if err := history.Check(s, nil); err != nil {
			return nil, err
		}
		kept, moved := history.FitSamples(s.Samples)
		h := of(s.Tenant)
		for _, sample := range kept {
			h.Times, h.Cpu = append(h.Times, sample.Time), append(h.Cpu, float32(sample.CPU))
		}
		imp.samples, imp.dropped, imp.moved = imp.samples+len(kept), imp.dropped+len(s.Samples)-len(kept), imp.moved || moved
	}
	kept, moved := history.FitReimages(file.Reimages)
	for _, r := range kept {
		if err := history.Check(tenancy.Series{Tenant: r.Tenant}, []tenancy.Reimage{r}); err != nil {
			return nil, err
		}
		h := of(r.Tenant)
		h.Reimages = append(h.Reimages, &wire.Reimage{Time: r.Time, Node: r.Node})
	}
	imp.reimages, imp.dropped, imp.moved = len(kept), imp.dropped+len(file.Reimages)-len(kept), imp.moved || moved
	return imp, nil
}

func (imp *historyImport) send(ctx context.Context, o *operator) error {
	req, rows := new(wire.ImportRequest), 0
	for i, tenant := range slices.Sorted(maps.Keys(imp.tenants)) {
		h := imp.tenants[tenant]
		// Even one sample a day makes the server write whole days.
		req.Tenants, rows = append(req.Tenants, h), rows+max(len(h.Times)+len(h.Reimages), importBatch/100)
		if req.More = i+1 < len(imp.tenants); rows >= importBatch || !req.More {
			if _, err := o.Import(ctx, req); err != nil {
				return err
			}
			req, rows = new(wire.ImportRequest), 0
		}
	}
	return nil
}

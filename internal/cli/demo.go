package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
	"github.com/fallow/fallow/internal/tenancy/meter"
	"github.com/fallow/fallow/internal/tenancy/synthetic"
)

const (
	demoNodes = 9
	demoCores = 4
	// demoCalm caps a tenant's pretended use, so that every node starts with room.
	demoCalm = 0.3
)

// A demo is a tour of a real cluster whose tenants are pretended.
type demo struct {
	*app
	cluster  *daemon.Local
	client   *client.Client
	operator *operator
	dials    map[string]*meter.Dial // by node
	tenantOf map[string]string
	steps    int
}

func (a *app) demoCommand() *cobra.Command {
	var traces string
	var opts historyfile.Options
	cmd := command("demo [DIR]", "Tour a cluster in this process, on the files under DIR", "fallow demo\nfallow demo ~/books --traces cpu.csv.gz",
		func(ctx context.Context, args []string) (err error) {
			began := time.Now()
			files, err := findDemoFiles(append(args, ".")[0])
			if err != nil {
				return err
			}
			history := &historyfile.File{Series: synthetic.History(1, began, 14)}
			source := "No --traces were given, so this history is made up."
			if traces != "" {
				if history, err = a.readHistory(ctx, traces, opts); err != nil {
					return err
				}
				source = "This history is from " + traces + "."
			}

			dir, err := os.MkdirTemp("", "fallow-demo-")
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
			d := &demo{app: a, dials: map[string]*meter.Dial{}, tenantOf: map[string]string{}}
			if d.cluster, err = daemon.StartLocal(ctx, daemon.ServerConfig{Dir: dir, Listen: "127.0.0.1:0", Log: a.logger(slog.LevelError)}); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, d.cluster.Close()) }()
			if err := d.tour(ctx, history, source, files); err != nil {
				return err
			}
			d.say("\nThe tour took %s and leaves nothing behind. For a cluster that stays up, run `fallow dev`.", took(began, time.Now()))
			return nil
		})
	cmd.Flags().StringVar(&traces, "traces", "", "a `file` of tenants' CPU use, with the columns time, tenant and cpu")
	historyFlags(cmd, &opts)
	return cmd
}

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.stdout, format+"\n", args...) }

func (d *demo) step(title string) {
	if d.steps++; d.steps > 1 {
		d.say("")
	}
	d.say("== %d. %s", d.steps, title)
}

func (d *demo) tour(ctx context.Context, history *historyfile.File, source string, files demoFiles) (err error) {
	if d.client, err = client.Dial(d.cluster.Admin()); err != nil {
		return err
	}
	defer func() { _ = d.client.Close() }()
	if d.operator, err = dialOperator(d.cluster.Admin(), time.Minute); err != nil {
		return err
	}
	defer func() { _ = d.operator.Close() }()

	d.step("Learn how the tenants behave")
	d.say("%s", source)
	owners, err := d.learn(ctx, history)
	if err != nil {
		return err
	}
	d.step("Start nodes that belong to some of them")
	if err := d.startNodes(ctx, owners); err != nil {
		return err
	}
	d.step("Store files where they will not be busy or wiped together")
	want, err := d.store(ctx, files)
	if err != nil {
		return err
	}
	d.step("Count words while one tenant spikes and one node is wiped")
	if err := d.countWords(ctx); err != nil {
		return err
	}
	d.step("Check the answer and the files")
	if err := d.compare(ctx, want); err != nil {
		return err
	}
	if err := d.awaitRepair(ctx); err != nil {
		return err
	}
	d.step("Query the counts with SQL")
	return d.query(ctx, want)
}

// learn imports the history, and returns its tenants, taking the classes in turn.
func (d *demo) learn(ctx context.Context, history *historyfile.File) ([]tenantRow, error) {
	imp, err := prepareImport(history)
	if err == nil {
		err = imp.send(ctx, d.operator)
	}
	if err != nil {
		return nil, err
	}
	tenants, classes, err := d.operator.tenants(ctx)
	if err != nil {
		return nil, err
	} else if len(tenants) == 0 {
		return nil, errors.New("the history has no samples")
	}
	d.say("%s of %s make %s:\n", count(imp.samples, "sample"), count(len(tenants), "tenant"), count(len(classes), "class"))
	table(d.stdout, classes, classHeader, classRow.cells)

	seen, turn := map[string]int{}, map[string]int{}
	for _, t := range tenants {
		seen[t.Class]++
		turn[t.Tenant] = seen[t.Class]
	}
	slices.SortStableFunc(tenants, func(a, b tenantRow) int { return turn[a.Tenant] - turn[b.Tenant] })
	return tenants, nil
}

func (d *demo) startNodes(ctx context.Context, owners []tenantRow) error {
	d.say("The daemons are real and talk over loopback. Each node's %d cores and its tenant's present use are pretended.\n", demoCores)
	var rows [][]any
	for i := range demoNodes {
		t, dial := owners[i%len(owners)], new(meter.Dial)
		dial.Set(tenancy.Usage{CPU: min(t.Mean, demoCalm)})
		node := daemon.AgentConfig{
			Name: fmt.Sprint("node-", i+1), Tenant: t.Tenant, Env: fmt.Sprint("env-", i%len(owners)/2+1), Rack: fmt.Sprint("rack-", i%4+1),
			Capacity: tenancy.Resources{MilliCores: demoCores * 1000}, Meter: dial,
		}
		if err := d.cluster.AddNode(ctx, node); err != nil {
			return err
		}
		d.dials[node.Name], d.tenantOf[node.Name] = dial, t.Tenant
		rows = append(rows, []any{node.Name, t.Tenant, t.Class, percent(t.Peak), node.Env, node.Rack})
	}
	table(d.stdout, rows, "NODE TENANT CLASS PEAK ENV RACK", func(row []any) []any { return row })
	return nil
}

func (d *demo) awaitRepair(ctx context.Context) error {
	for wait := backoff.For(time.Minute); ; {
		h, err := d.client.Verify(ctx, "/")
		switch {
		case err != nil:
			return err
		case h.Degraded+h.Lost+h.Unverified == 0:
			d.say("The wiped node's copies have been rebuilt: all %s have three that pass their checksums.", count(h.Blocks, "block"))
			return nil
		case !wait.Wait(ctx):
			return fmt.Errorf("repair has not finished: %d blocks are short of copies and %d are lost", h.Degraded, h.Lost)
		}
	}
}

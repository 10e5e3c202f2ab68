package sql_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
	"github.com/fallow/fallow/internal/tenancy"
)

// A warehouse is a cluster and one DuckDB that have the same tables.
type warehouse struct {
	*daemontest.Cluster
	oracle  *oracle.Oracle
	sizes   map[string]int64
	queries []string
}

// tpcSettings has even tables of a few thousand rows divided.
var tpcSettings = map[string]string{"split_size": "24KiB"}

func newWarehouse(t *testing.T, nodes int, suite oracle.Suite, scale float64) *warehouse {
	w := &warehouse{Cluster: daemontest.Start(t, 0, daemon.ServerConfig{})}
	for i := range nodes {
		w.Add(daemon.AgentConfig{Name: fmt.Sprint("n", i+1), Capacity: tenancy.Resources{MilliCores: 2000, Memory: 8 << 30}})
	}
	var err error
	w.oracle, err = oracle.Open(t.Context(), t.TempDir(), 2, 1<<30)
	w.Must(err)
	t.Cleanup(w.oracle.Close)
	w.Must(w.oracle.Generate(t.Context(), suite, scale, 4096))
	w.sizes, err = w.oracle.Tables(t.Context())
	w.Must(errors.Join(err, w.oracle.Load(t.Context(), w.Client, "/data", w.sizes)))
	w.queries, err = w.oracle.Queries(t.Context(), suite)
	w.Must(err)
	return w
}

// expect returns a check of the cluster's answer to a query, which gives its job.
func (w *warehouse) expect(t *testing.T, query string) func(progress func(*client.Job)) (*client.Job, error) {
	want, err := w.oracle.Ask(t.Context(), query)
	w.Must(err)
	order, err := w.oracle.OrderOf(t.Context(), query, want)
	w.Must(err)
	return func(progress func(*client.Job)) (*client.Job, error) {
		got, err := oracle.Ask(t.Context(), w.Client, query, &client.QueryOptions{Settings: tpcSettings, Progress: progress})
		if err != nil {
			return nil, err
		}
		job, err := w.Client.Job(t.Context(), got.Job)
		return job, errors.Join(err, oracle.Compare(got, want, order))
	}
}

func TestTPCMatchesOneDuckDB(t *testing.T) {
	for _, c := range []struct {
		suite            oracle.Suite
		queries, divided int
	}{{oracle.TPCH, 22, 22}, {oracle.TPCDS, 99, 80}} {
		t.Run(string(c.suite), func(t *testing.T) {
			if !daemontest.Long() && c.suite == oracle.TPCDS {
				t.Skip("it is for the long run")
			}
			w := newWarehouse(t, 3, c.suite, 0.01)
			var divided, shared atomic.Int64
			var all errgroup.Group
			all.SetLimit(3)
			for i, query := range w.queries {
				if testing.Short() && i%7 != 0 {
					continue
				}
				check := w.expect(t, query)
				all.Go(func() error {
					job, err := check(nil)
					_, gathered, errPlan := oracle.Gathers(t.Context(), w.Client, query, w.sizes, &client.QueryOptions{Settings: tpcSettings})
					if err := errors.Join(err, errPlan); err != nil {
						t.Errorf("query %d: %v", i+1, err)
						return nil
					}
					if !gathered {
						divided.Add(1)
					}
					if slices.ContainsFunc(job.Stages, func(s client.Stage) bool { return s.Succeeded > 1 }) {
						shared.Add(1)
					}
					return nil
				})
			}
			w.Must(all.Wait())
			t.Logf("of %d queries, %d never gather their largest table, and %d had a stage of several tasks", len(w.queries), divided.Load(), shared.Load())
			if !testing.Short() && (len(w.queries) != c.queries || int(divided.Load()) < c.divided || int(shared.Load()) < c.queries/2) {
				t.Errorf("of %d, %d should be divided and half should have had several tasks", c.queries, c.divided)
			}
		})
	}
}

func total(job *client.Job, of func(client.Stage) int) (n int) {
	for _, s := range job.Stages {
		n += of(s)
	}
	return n
}

// slowly has each of a scan's tasks wait, so that they are surely there to be disturbed.
const slowly = `
	SELECT o_orderpriority, count(DISTINCT l_suppkey), sum(l_extendedprice), median(l_quantity)
	FROM lineitem JOIN (FROM orders WHERE o_totalprice > 1000) ON l_orderkey = o_orderkey
	WHERE CASE WHEN l_orderkey % 2500 = 1 AND l_linenumber = 1 THEN sleep_ms(l_linenumber * 40) END IS NULL
	GROUP BY ALL ORDER BY 1`

func scanning(job *client.Job) bool {
	return slices.ContainsFunc(job.Stages, func(s client.Stage) bool { return strings.HasSuffix(s.Name, "lineitem") && s.Running > 0 })
}

func TestAnswersSurviveFaults(t *testing.T) {
	w := newWarehouse(t, 4, oracle.TPCH, 0.01)
	check := w.expect(t, slowly)
	// The fault is repeated until one has struck an attempt.
	strike := func(t *testing.T, counted func(client.Stage) int, fault func(nodes []string)) {
		daemontest.Eventually(t, func() error {
			struck := false
			job, err := check(func(job *client.Job) {
				if struck || !scanning(job) {
					return
				}
				attempts, err := w.Client.Attempts(t.Context(), job.ID)
				w.Must(err)
				var nodes []string
				for _, a := range attempts {
					if a.State == client.Running {
						nodes = append(nodes, a.Node)
					}
				}
				if struck = len(nodes) > 0; struck {
					fault(nodes)
				}
			})
			if w.Must(err); total(job, counted) == 0 {
				return errors.New("no attempt was struck")
			}
			return nil
		})
	}
	failed := func(s client.Stage) int { return s.Failed }

	t.Run("eviction", func(t *testing.T) {
		var squeezed string
		strike(t, func(s client.Stage) int { return s.Evicted }, func(nodes []string) {
			if squeezed != "" {
				w.SetUsage(squeezed, tenancy.Usage{})
			}
			squeezed = nodes[0]
			w.SetUsage(squeezed, tenancy.Usage{Memory: 0.99})
		})
		w.SetUsage(squeezed, tenancy.Usage{})
	})
	t.Run("server", func(t *testing.T) {
		strike(t, failed, func([]string) { w.Must(errors.Join(w.StopServer(), w.StartServer(t.Context()))) })
	})
	t.Run("wiped node", func(t *testing.T) {
		strike(t, failed, func(nodes []string) { w.Must(w.Reimage(t.Context(), nodes[0])) })
	})
}

package sql_test

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
)

func TestTPCAcrossSubclusters(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("it takes long; set FALLOW_LONG_TESTS")
	}
	f, ctx := daemontest.Federate(t, 1, "east", "west"), t.Context()
	o, err := oracle.Open(ctx, t.TempDir(), 2, 1<<30)
	f.Must(err)
	t.Cleanup(o.Close)
	f.Must(o.Generate(ctx, oracle.TPCH, 0.01, 4096))
	sizes, err := o.Tables(ctx)
	f.Must(err)
	for i, name := range slices.Sorted(maps.Keys(sizes)) {
		f.Mount("/data/"+name, []string{"main", "east", "west"}[i%3])
	}
	f.Must(o.Load(ctx, f.Client, "/data", sizes))
	queries, err := o.Queries(ctx, oracle.TPCH)
	f.Must(err)
	if !daemontest.Full() {
		queries = queries[:8]
	}

	elsewhere := 0
	for i, query := range queries {
		want, err := o.Ask(ctx, query)
		f.Must(err)
		order, errOrder := o.OrderOf(ctx, query, want)
		got, err := oracle.Ask(ctx, f.Client, query, &client.QueryOptions{Settings: tpcSettings})
		f.Must(errors.Join(err, errOrder))
		if err := oracle.Compare(got, want, order); err != nil {
			t.Errorf("query %d: %v", i+1, err)
		}
		if strings.Contains(got.Job, ".") {
			elsewhere++
		}
	}
	if elsewhere < len(queries)/2 {
		t.Errorf("only %d queries have run outside main, which has none of the large tables", elsewhere)
	}
}

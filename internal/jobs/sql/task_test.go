package sql_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
)

func firstRow(t *testing.T, c *daemontest.Cluster, script string) string {
	t.Helper()
	a, err := oracle.Ask(t.Context(), c.Client, script, nil)
	c.Must(err)
	var values []string
	for _, v := range a.Rows[0] {
		values = append(values, *v)
	}
	return strings.Join(values, " ")
}

// offspring returns this process's children that were started with an argument.
func offspring(t *testing.T, arg string) (found []procfs.Proc) {
	all, err := procfs.AllProcs()
	if err != nil {
		t.Skip(err)
	}
	for _, p := range all {
		args, _ := p.CmdLine()
		if stat, _ := p.Stat(); stat.PPID == os.Getpid() && len(args) > 1 && args[1] == arg {
			found = append(found, p)
		}
	}
	return found
}

func TestQueriesReachOnlyTheirInputs(t *testing.T) {
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	for _, query := range []string{
		"FROM read_text('" + c.Admin() + "')", "FROM '" + c.Admin() + "'", "FROM read_json('" + c.Admin() + "')", "FROM glob('/*')",
		"FROM query('SELECT 1')", "SELECT (FROM read_blob('" + c.Admin() + "'))", "FROM read_csv((SELECT max(file) FROM glob('/*')))",
		"SET threads = 8", "SET enable_external_access = true", "SET disabled_optimizers = ''", "ATTACH 'other.db'", "INSTALL httpfs",
	} {
		if err := c.Client.Exec(t.Context(), query, nil); !errors.Is(err, fs.ErrInvalid) && !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %v", query, err)
		}
	}
	if jobs, err := c.Client.Jobs(t.Context()); err != nil || len(jobs) > 0 {
		t.Errorf("%d of them became jobs: %v", len(jobs), err)
	}

	// A table function is run by the task, where current_setting would be by the planner.
	const settings = `SELECT max(value) FILTER (name = 'threads'), max(value) FILTER (name = 'memory_limit'),
		max(value) FILTER (name = 'enable_external_access'), max(value) FILTER (name = 'lock_configuration') FROM duckdb_settings()`
	for script, want := range map[string]string{
		settings: "1 291.1 MiB false true",
		"SET task_cores = 2; SET task_memory = '1GiB';" + settings: "2 649.5 MiB false true",
	} {
		if got := firstRow(t, c, script); got != want {
			t.Errorf("a task's DuckDB has %s, and should have %s", got, want)
		}
	}
	for _, arg := range []string{"fallow-sql-planner", "fallow-sql-worker"} {
		processes := offspring(t, arg)
		if len(processes) == 0 {
			t.Errorf("there is no %s", arg)
		}
		for _, p := range processes {
			if status, err := p.NewStatus(); err == nil && (status.UIDs[0] == 0 || status.UIDs[2] == 0) {
				t.Errorf("%s runs as root", arg)
			}
		}
	}
}

func TestTaskKeepsToItsMemory(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("it spills 300 MB")
	}
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	const rows = 1_500_000
	// That is 300 MB to number in one task of 256 MiB.
	got := firstRow(t, c, fmt.Sprintf(`SET task_memory = '256MiB';
		SELECT sum(n), sum(strlen(s)) FROM (SELECT s, row_number() OVER (ORDER BY h) n FROM (SELECT hash(i) h, repeat(lpad(i::VARCHAR, 10, '0'), 20) s FROM range(%d) t(i)))`, rows))
	if want := fmt.Sprint(rows*(rows+1)/2, rows*200); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	err := c.Client.Exec(t.Context(), "SET task_memory = '256MiB'; SELECT median(i) FROM range(60_000_000) t(i)", nil)
	if err == nil || !strings.Contains(err.Error(), "256 MiB") {
		t.Errorf("a median that cannot spill gave %v", err)
	}
}

func TestPlannerIsExpendable(t *testing.T) {
	c := daemontest.Start(t, 1, daemon.ServerConfig{})
	c.Must(c.Client.Exec(t.Context(), "SHOW TABLES", nil))
	for _, p := range offspring(t, "fallow-sql-planner") {
		process, err := os.FindProcess(p.PID)
		c.Must(errors.Join(err, process.Kill()))
	}
	daemontest.Eventually(t, func() error { return c.Client.Exec(t.Context(), "SHOW TABLES", nil) })

	if daemontest.Long() {
		err := c.Client.Exec(t.Context(), "SELECT strlen(repeat('x', 3_000_000_000))", new(client.QueryOptions))
		if !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), "could not be planned within 2048 MiB") {
			t.Errorf("a constant of 3 GB gave %v", err)
		}
	}
	if got := firstRow(t, c, "SELECT 6 * 7"); got != "42" {
		t.Errorf("afterwards 6 * 7 is %s", got)
	}
}

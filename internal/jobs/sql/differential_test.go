package sql_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/jobs/sql/oracle"
	"github.com/fallow/fallow/internal/tenancy"
)

var (
	diffSeed  = flag.Uint64("seed", 1, "the seed of the first random query; each further one has the next")
	diffCount = flag.Int("queries", 0, "how many random queries to run (default 24, or 96 in long tests)")
)

const (
	diffPerScript = 12              // queries, which then share their containers
	diffAtOnce    = 2               // scripts
	diffGiveUp    = 2 * time.Minute // only keeps a broken test from hanging
	diffVerbatim  = "the query as it was written"
)

// diffTables all have the same columns.
var diffTables = []struct {
	name        string
	rows, files int
}{{"facts", 4500, 4}, {"items", 900, 2}, {"tags", 30, 1}, {"nothing", 0, 1}}

// diffValues are those of the row id. Each § is another random number for that row.
var diffValues = [][2]string{
	{"k", "CASE WHEN § % 3 = 0 THEN 7 ELSE § % 40 END::INTEGER"}, // skewed
	{"r", "(§ % 1000)::INTEGER"},
	{"b", "[9223372036854775807, -9223372036854775807, 4611686018427387904, 0, § % 50, § % 5000][§ % 6 + 1]::BIGINT"},
	{"h", "['170141183460469231731687303715884105727', '-170141183460469231731687303715884105727', '18446744073709551617', (§ % 99)::VARCHAR][§ % 4 + 1]"},
	{"m", "['9999999999999999.99', '-9999999999999999.99', '0.01', § % 30 || '.25', § % 900 || '.10'][§ % 5 + 1]::DECIMAL(18, 2)"},
	{"w", "(['99999999999999999999999999', '-12345678901234567890123456', '0'][§ % 3 + 1] || '.00000' || § % 10)::DECIMAL(38, 6)"},
	{"d", "['nan', '-nan', '0.0', '-0.0', 'inf', '-inf', '1e300', '-1.5', '0.1', (§ % 20)::VARCHAR][§ % 10 + 1]::DOUBLE"},
	{"x", "(§ % 400 - 100) / 4"},
	{"s", "['', 'a', 'A', 'é', 'it''s', 'a' || chr(10) || 'b', repeat('long ', 60) || § % 3, 'w' || § % 9, 'w' || § % 200][§ % 9 + 1]"},
	{"e", "['low', 'mid', 'high'][§ % 3 + 1]"},
	{"f", "§ % 2 = 0"},
	{"dt", "DATE '2024-02-20' + (§ % 60)::INTEGER"},
	{"ts", "TIMESTAMPTZ '2024-03-09 00:00:00+00' + to_minutes(§ % 200 * 30)"}, // across a change of clocks
	{"iv", "to_months((§ % 3)::INTEGER) + to_days((§ % 4)::INTEGER) + to_microseconds(§ % 3 * 1000001)"},
	{"l", "[[], [NULL], [1, NULL], [§ % 4], [§ % 3, § % 3, 2]][§ % 5 + 1]::INTEGER[]"},
	{"st", "{a: nullif(§ % 4, 0)::INTEGER, z: ['p', 'q', NULL][§ % 3 + 1]}"},
}

// diffView gives a table the types that Parquet lacks.
const diffView = "CREATE VIEW %s AS SELECT * REPLACE (h::HUGEINT AS h, e::ENUM('low', 'mid', 'high') AS e, iv::INTERVAL AS iv) FROM %[1]s_files"

// A diffRig is three nodes and one DuckDB, with the same tables.
type diffRig struct {
	client *client.Client
	mu     sync.Mutex
	oracle *oracle.Oracle
}

func startDiffRig(t *testing.T) *diffRig {
	ctx, cluster := t.Context(), daemontest.Start(t, 0, daemon.ServerConfig{})
	for _, name := range []string{"n1", "n2", "n3"} {
		cluster.Add(daemon.AgentConfig{Name: name, Capacity: tenancy.Resources{MilliCores: 1600, Memory: 8 << 30}})
	}
	o, err := oracle.Open(ctx, t.TempDir(), 1, 1<<30)
	cluster.Must(err)
	t.Cleanup(o.Close)

	var views []string
	for _, table := range diffTables {
		dir, items, salt := filepath.Join(o.Dir, table.name+"_files"), "id", 0
		for _, column := range diffValues {
			value := "CASE WHEN § % 10 > 0 THEN " + column[1] + " END"
			if column[0] == "iv" {
				value += "::VARCHAR"
			}
			items += ", " + value + " AS " + column[0]
		}
		items = regexp.MustCompile("§").ReplaceAllStringFunc(items, func(string) string {
			salt++
			return fmt.Sprintf("(hash(id * 1000003::BIGINT + %d) >> 8)::BIGINT", salt*5003+table.rows)
		})
		cluster.Must(os.Mkdir(dir, 0o700))
		for file := range table.files {
			// A row group has no fewer rows than come at once, so most of a range is dropped.
			ids := fmt.Sprintf("SELECT (range // 8)::INTEGER AS id FROM range(%d, %d) WHERE range %% 8 = 0", 8*table.rows*file/table.files, 8*table.rows*(file+1)/table.files)
			cluster.Must(o.Exec(ctx, fmt.Sprintf("COPY (SELECT %s FROM (%s)) TO '%s/%d.parquet' (ROW_GROUP_SIZE 200, PRESERVE_ORDER false)", items, ids, dir, file)))
		}
		views = append(views, fmt.Sprintf(diffView, table.name))
	}
	sizes, err := o.Tables(ctx)
	cluster.Must(err)
	cluster.Must(o.Exec(ctx, views...))
	cluster.Must(o.Load(ctx, cluster.Client, "/tables", sizes))
	cluster.Must(cluster.Client.Exec(ctx, strings.Join(views, ";\n"), nil))
	return &diffRig{client: cluster.Client, oracle: o}
}

// A diffTrial is a query, and what has come of it.
type diffTrial struct {
	sql      string
	split    string            // split_size
	settings map[string]string // DuckDB's
	ordered  bool              // in all columns, though it does not end in ORDER BY
	alone    bool              // since it would keep all of its script from being divided

	want    oracle.Answer
	order   []int
	refusal error // the oracle's
	plan    string
	err     error // the cluster's, or how its answer differs
}

func (q *diffTrial) String() string {
	return fmt.Sprintf("%s\nwith split_size %s and %v\n%s", q.sql, q.split, q.settings, q.plan)
}

func (r *diffRig) expect(ctx context.Context, q *diffTrial) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, diffGiveUp)
	defer cancel()
	if q.refusal = r.oracle.Apply(ctx, q.settings); q.refusal != nil {
		return
	}
	if q.want, q.refusal = r.oracle.Ask(ctx, q.sql); q.ordered {
		q.order = q.want.All()
	} else if q.refusal == nil {
		q.order, q.refusal = r.oracle.OrderOf(ctx, q.sql, q.want)
	}
}

// run runs all trials. Those that the oracle answers share scripts, if they have the same split_size
// and need not be alone.
func (r *diffRig) run(ctx context.Context, trials []*diffTrial) {
	var scripts errgroup.Group
	scripts.SetLimit(diffAtOnce)
	start := func(script ...*diffTrial) {
		scripts.Go(func() error {
			if err := r.script(ctx, script); err != nil && len(script) > 1 {
				for i := range script { // to learn whose fault it is
					_ = r.script(ctx, script[i:i+1])
				}
				if !errors.Is(err, errDiffStages) && !slices.ContainsFunc(script, func(q *diffTrial) bool { return q.err != nil }) {
					script[0].err = fmt.Errorf("it fails only in a script with others: %w", err)
				}
			}
			return nil
		})
	}
	waiting := map[string][]*diffTrial{}
	for _, q := range trials {
		if r.expect(ctx, q); q.refusal != nil || q.alone {
			start(q)
		} else if waiting[q.split] = append(waiting[q.split], q); len(waiting[q.split]) == diffPerScript {
			start(waiting[q.split]...)
			delete(waiting, q.split)
		}
	}
	for _, script := range waiting {
		start(script...)
	}
	_ = scripts.Wait() // each trial has its own error
}

// errDiffStages comes of one query that keeps all of its script from being divided.
var errDiffStages = errors.New("the job has other stages than EXPLAIN gives")

// script returns an error if the job fails, and leaves it in each trial too.
func (r *diffRig) script(ctx context.Context, trials []*diffTrial) error {
	var text strings.Builder
	for _, q := range trials {
		for name, value := range q.settings {
			fmt.Fprintf(&text, "SET %s = %s;\n", name, duck.Literal(value))
		}
		fmt.Fprintf(&text, "EXPLAIN %s\n;\n%[1]s\n;\n", q.sql)
		for name := range q.settings {
			fmt.Fprintf(&text, "RESET %s;\n", name)
		}
	}
	answers, err := r.answers(ctx, text.String(), trials[0].split)
	stages := 0
	for i, q := range trials {
		if q.plan, q.err = "", err; 2*i < len(answers) {
			for _, line := range answers[2*i].Rows {
				q.plan += *line[0] + "\n"
				if strings.HasPrefix(*line[0], "Stage ") {
					stages++
				}
			}
		}
		if err == nil && q.refusal == nil {
			q.err = oracle.Compare(answers[2*i+1], q.want, q.order)
		}
	}
	if err != nil || len(trials) == 1 {
		return err
	}
	job, err := r.client.Job(ctx, answers[0].Job)
	if err == nil && len(job.Stages) != stages {
		return errDiffStages
	}
	return err
}

func (r *diffRig) answers(ctx context.Context, script, split string) (all []oracle.Answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, diffGiveUp)
	defer cancel()
	rows, err := r.client.Query(ctx, script, &client.QueryOptions{Settings: map[string]string{"split_size": split}})
	if err != nil {
		return nil, err
	}
	for more := true; more && err == nil; more = rows.NextResultSet() {
		var a oracle.Answer
		a, err = oracle.Read(rows)
		a.Job = rows.JobID()
		all = append(all, a)
	}
	return all, errors.Join(err, rows.Err(), rows.Close())
}

// diffPlans are what the random queries must reach, by how EXPLAIN tells of each.
var diffPlans = map[string]string{
	"broadcast": "broadcast to", "shuffle": "shuffle by", "range": "send ranges of", "gather": "gather to", "shared rows": "keep as",
	"semi-join reduction": "to leave only what may match", "large IN": "with NULLs counted apart", "query left whole": diffVerbatim,
}

func TestRandomQueries(t *testing.T) {
	count := cmp.Or(*diffCount, map[bool]int{false: 24, true: 96}[daemontest.Long()])
	trials := make([]*diffTrial, count)
	for i := range trials {
		trials[i] = generateTrial(*diffSeed + uint64(i))
	}
	startDiffRig(t).run(t.Context(), trials)

	reached := map[string]int{}
	for i, q := range trials {
		seed := *diffSeed + uint64(i)
		switch {
		case q.refusal != nil:
			reached["refused"]++
			t.Logf("one DuckDB refuses -seed %d: %.300v", seed, q.refusal)
			continue
		case q.err != nil:
			t.Errorf("-seed %d -queries 1: %.1000v\n%v", seed, q.err, q)
		case strings.Contains(q.plan, diffVerbatim) && !strings.Contains(q.sql, "COLLATE"):
			reached["undivided"]++
			t.Logf("-seed %d is not divided: %s", seed, regexp.MustCompile(`.*\n.*\n.*`+diffVerbatim).FindString(q.plan))
		case len(q.want.Rows) == 0:
			reached["no rows"]++
		}
		for kind, mark := range diffPlans {
			if strings.Contains(q.plan, mark) {
				reached[kind]++
			}
		}
	}
	t.Logf("of %d queries: %v", count, reached)
	if count < 96 {
		return
	}
	for _, kind := range slices.Sorted(maps.Keys(diffPlans)) {
		if reached[kind] == 0 {
			t.Errorf("no plan has a %s", kind)
		}
	}
	for kind, most := range map[string]int{"refused": count / 20, "undivided": count / 20, "no rows": count / 3} {
		if reached[kind] > most {
			t.Errorf("%s: %d of %d queries, which is too many to test the planner", kind, reached[kind], count)
		}
	}
}

// checkDiffBatches makes sure that scans at the least split_size run their programs
// several times in a task. Each time gives a file, whose name ends in its number.
func checkDiffBatches(t *testing.T, r *diffRig) {
	if _, err := r.answers(t.Context(), "COPY (SELECT id FROM facts) TO '/batches' (FORMAT csv); SELECT 1", "256"); err != nil {
		t.Fatal(err)
	}
	files, err := r.client.ReadDir(t.Context(), "/batches")
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range files {
		if strings.HasSuffix(f.Name(), "-001.csv") {
			return
		}
	}
	t.Errorf("no task has had a second batch: %v", files)
}

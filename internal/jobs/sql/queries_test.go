package sql_test

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// A diffCase is a query on diffTables. Unless it says otherwise, its plan must be
// divided, and have no stage of one task that gets all of facts.
type diffCase struct {
	name, sql string
	single    string // EXPLAIN's reason for giving its rows to one task
	verbatim  string // or that for leaving the whole query to one
	fails     string // part of the error, which one DuckDB gives too
	ordered   bool
	split     string
	settings  map[string]string
}

const diffPrefix = "(SELECT id, k, s FROM facts ORDER BY s DESC, id)"

var diffDialect = []diffCase{
	{name: "recursion", single: "each round", sql: "WITH RECURSIVE p(n, steps) AS (SELECT id, 0 FROM tags UNION ALL SELECT r, steps + 1 FROM p JOIN facts ON id = n WHERE steps < 4) FROM p"},
	{name: "recursion to a fixed point", single: "each round", sql: "WITH RECURSIVE p(n) AS (SELECT 1 UNION SELECT r FROM p JOIN facts ON k = n % 40) SELECT count(*), sum(n) FROM p"},
	{name: "recursion with a key", verbatim: "USING KEY", sql: "WITH RECURSIVE p(n, steps) USING KEY (n) AS (SELECT id, 0 FROM tags UNION ALL SELECT n, steps + 1 FROM p WHERE steps < n % 4) FROM p"},
	{name: "recursion with a subquery", sql: "WITH RECURSIVE p(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM p WHERE n < 9 AND EXISTS (FROM items WHERE k > n)) FROM p"},
	{name: "asof join", sql: "SELECT a.id, b.id FROM facts a ASOF JOIN items b ON a.k = b.k AND a.r >= b.id"},
	{name: "asof left join", split: "256", sql: "SELECT a.id, b.id FROM items a ASOF LEFT JOIN facts b ON a.k = b.k AND a.r < b.id"},
	{name: "asof join with no key", sql: "SELECT a.id, b.id FROM facts a ASOF LEFT JOIN tags b ON a.r > b.id"},
	{name: "asof right join", verbatim: "asof right", sql: "SELECT a.id, b.id FROM tags a ASOF RIGHT JOIN items b ON a.k = b.k AND a.r >= b.id"},
	{name: "positional join", single: "positional", sql: "SELECT * FROM (SELECT id FROM facts ORDER BY s, id) POSITIONAL JOIN (SELECT r FROM items ORDER BY id DESC)"},
	{name: "positional join of tables", single: "positional", split: "256", sql: "SELECT a.id, b.id FROM facts_files a POSITIONAL JOIN items_files b"},
	{name: "lateral", sql: "SELECT t.id, n FROM tags t, LATERAL (SELECT id AS n FROM facts WHERE k = t.k ORDER BY id LIMIT 2)"},
	{name: "left lateral", sql: "SELECT t.id, n FROM items t LEFT JOIN LATERAL (SELECT max(id) + t.id AS n FROM facts WHERE r = t.id GROUP BY f) ON true"},
	{name: "lateral function", sql: "SELECT id, n FROM facts, range(k % 3) g(n)"},
	{name: "unnest", sql: "SELECT id, unnest(l), unnest([k, r]), generate_subscripts(l, 1) FROM facts"},
	{name: "unnest in FROM", sql: "SELECT v, count(*) FROM facts, unnest(l) u(v) GROUP BY v"},
	{name: "unnest with ordinality", single: "no PARTITION BY", sql: "SELECT v, n, count(*) FROM facts, unnest(l) WITH ORDINALITY u(v, n) GROUP BY ALL"},
	{name: "unnest of structs", sql: "SELECT id, unnest([[st], [st, NULL]], recursive := true) FROM facts"},
	{name: "unnest of an aggregate", sql: "SELECT k, unnest(list(DISTINCT e)) FROM facts GROUP BY k"},
	{name: "lambdas", sql: "SELECT id, list_transform(l, lambda c1, i: list_filter([c1, i, k], lambda v: v > c1)), list_reduce(l, lambda a, b: a + b + id, 0), [v * 2 FOR v IN l IF v > 0] FROM facts"},
	{name: "pivot", sql: "PIVOT (SELECT k, e, m FROM facts) ON e IN ('low', 'high') USING sum(m), count(*) GROUP BY k"},
	{name: "wide pivot", sql: "PIVOT (SELECT f, k, r FROM facts) ON k IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22) USING sum(r) GROUP BY f"},
	{name: "unpivot", sql: "UNPIVOT (SELECT id, k, r FROM facts) ON k, r INTO NAME what VALUE v"},
	{name: "qualify", sql: "SELECT k, id FROM facts QUALIFY row_number() OVER (PARTITION BY k ORDER BY x DESC, id) <= 2"},
	{name: "window over an aggregate", sql: "SELECT k, e, sum(count(*)) OVER (PARTITION BY k ORDER BY e) FROM facts GROUP BY k, e"},
	{name: "window by an expression", sql: "SELECT id, sum(r) OVER (PARTITION BY k % 5, lower(s) ORDER BY id) FROM facts"},
	{name: "window by a constant", sql: "SELECT id, sum(r) OVER (PARTITION BY 1 ORDER BY id) FROM facts"},
	{name: "window frames", sql: `SELECT id, count(*) OVER (PARTITION BY k ORDER BY ts DESC RANGE BETWEEN INTERVAL 1 DAY PRECEDING AND INTERVAL 2 HOUR FOLLOWING EXCLUDE TIES),
		sum(r) OVER (PARTITION BY k ORDER BY id ROWS id % 3 PRECEDING), list(r ORDER BY x, id) OVER (PARTITION BY k ORDER BY id ROWS 2 PRECEDING), lag(r, 2, -1) OVER w, cume_dist() OVER w, fill(x) OVER w
		FROM facts WINDOW w AS (PARTITION BY k ORDER BY id)`, settings: map[string]string{"timezone": "America/New_York"}},
	{name: "distinct on", sql: "SELECT DISTINCT ON (k, f) k, f, id, s FROM facts ORDER BY k, f, x DESC, id"},
	{name: "distinct on another order", sql: "SELECT DISTINCT ON (r % 50) id FROM facts ORDER BY id DESC LIMIT 20"},
	{name: "sample of rows", single: "a sample", sql: "SELECT count(*), count(DISTINCT id) FROM (FROM facts USING SAMPLE 77 ROWS)"},
	{name: "sample before a filter", single: "a sample", sql: "SELECT count(*) < 500 FROM facts WHERE id < 1000 USING SAMPLE 1000 ROWS"},
	{name: "sample of a share", sql: "SELECT count(*) BETWEEN 1500 AND 3000 FROM facts TABLESAMPLE 50% (bernoulli)"},
	{name: "limit by a subquery", verbatim: "LIMIT or OFFSET is a subquery", sql: "SELECT id FROM facts ORDER BY s, id LIMIT (SELECT count(*) FROM tags) OFFSET (SELECT min(k) + 2 FROM items)"},
	{name: "limit by percent", single: "LIMIT depends", sql: "SELECT id FROM facts ORDER BY id DESC LIMIT 3% OFFSET 5"},
	{name: "limit in no order", sql: "SELECT count(*), count(DISTINCT id) FROM (SELECT id FROM facts WHERE k = 7 LIMIT 300 OFFSET 11)"},
	{name: "limit 0", sql: "SELECT * FROM facts LIMIT 0"},
	{name: "positional join with a collation", verbatim: "collation", split: "256", sql: "SELECT a.id, b.id, a.s COLLATE nocase = 'A' FROM facts_files a POSITIONAL JOIN items_files b"},
	{name: "collation in a group", verbatim: "collation", sql: "SELECT count(*) FROM facts GROUP BY s COLLATE nocase"},
	{name: "collation in a join", verbatim: "collation", sql: "SELECT a.id, b.id FROM facts a JOIN tags b ON a.s COLLATE nocase = upper(b.s)"},
	{name: "collation in an order", verbatim: "collation", ordered: true, sql: "SELECT s, id FROM facts ORDER BY s COLLATE de, id"},
	{name: "collation from a subquery", verbatim: "collation", sql: "SELECT count(DISTINCT c), count(*) FROM (SELECT s COLLATE noaccent.nocase AS c FROM facts UNION SELECT 'E')"},
	{name: "union by name", sql: "SELECT id, s FROM facts UNION ALL BY NAME SELECT x AS id, e FROM items UNION BY NAME SELECT 'z' AS s"},
	{name: "union of types", sql: "SELECT v, count(*) FROM (SELECT k AS v FROM facts UNION ALL SELECT m FROM items UNION ALL SELECT NULL) GROUP BY v"},
	{name: "summarize", single: "needs all values", sql: "SELECT column_name, column_type, min, max, count, null_percentage FROM (SUMMARIZE SELECT id, s, dt FROM facts)"},
	{name: "describe in a query", sql: "SELECT column_name, column_type FROM (DESCRIBE facts)"},
	{name: "columns", sql: "SELECT min(COLUMNS(* EXCLUDE d)), count(COLUMNS('^[a-e]$')) FROM facts"},
	{name: "whole rows", sql: "SELECT t FROM (SELECT k, e, h, iv FROM facts) t GROUP BY t"},
	{name: "values", sql: "SELECT v.*, count(id) FROM (VALUES (7, 'a'), (NULL, 'b'), (99.5, NULL)) v(n, name) LEFT JOIN facts ON k = n GROUP BY ALL"},
	{name: "values with subqueries", sql: "VALUES (1, (SELECT max(id) FROM facts)), ((SELECT count(*) FROM items), 2)"},
	{name: "range", sql: "SELECT n, count(id) FROM range(-2, 50) g(n) LEFT JOIN facts ON k = n GROUP BY n"},
	{name: "series of times", sql: "SELECT n, count(id) FROM generate_series(TIMESTAMPTZ '2024-03-09', TIMESTAMPTZ '2024-03-12', INTERVAL 1 DAY) g(n) JOIN facts ON ts = n GROUP BY n", settings: map[string]string{"timezone": "America/New_York"}},
	{name: "json", sql: "SELECT key, value, count(*) FROM facts, json_each(to_json(st)) GROUP BY ALL"},
	{name: "natural and using", sql: "SELECT id, k, a.s, b.s FROM facts a FULL JOIN items b USING (id, k) NATURAL LEFT JOIN (SELECT id, k FROM tags)"},
	{name: "random in a CTE", sql: "WITH c AS (SELECT id, random() AS v FROM facts) SELECT count(*) FROM c a JOIN c b USING (id, v)"},
	{name: "random in a small CTE", sql: "WITH c AS (SELECT uuid() AS v) SELECT count(DISTINCT v) FROM (SELECT v FROM facts, c UNION ALL SELECT v FROM items, c)"},
	{name: "random in a subquery", sql: "SELECT count(DISTINCT v) FROM (SELECT id + (SELECT random()) * 0, (SELECT random()) AS v FROM facts)"},
	{name: "random order", single: "OFFSET counts", sql: "SELECT count(*), count(DISTINCT id) FROM (SELECT id FROM facts ORDER BY random() OFFSET 1)"},
	{name: "random groups", sql: "SELECT count(*), sum(n) FROM (SELECT count(*) AS n FROM facts GROUP BY random() < 0.5)"},
	{name: "one now", sql: "SELECT count(DISTINCT now() + to_days(id * 0)) FROM facts"},
	{name: "order through a subquery", ordered: true, sql: "SELECT id + 1, upper(s) FROM " + diffPrefix + " WHERE k <> 7"},
	{name: "order through a limit", ordered: true, sql: "SELECT id FROM (FROM " + diffPrefix + " WHERE k <> 7) LIMIT 50 OFFSET 1500"},
	{name: "order into row numbers", single: "no PARTITION BY", ordered: true, sql: "SELECT id, row_number() OVER () FROM " + diffPrefix},
	{name: "order into lists", single: "order of a subquery", sql: "SELECT k, min(id, 2), list(id), first(s) FROM " + diffPrefix + " GROUP BY k"},
	{name: "order into distinct on", single: "order of a subquery", sql: "SELECT DISTINCT ON (k) k, id FROM " + diffPrefix},
	{name: "order through a CTE", ordered: true, sql: "WITH c AS MATERIALIZED " + diffPrefix + " SELECT id FROM c"},
	{name: "order through a union", ordered: true, sql: "(SELECT id FROM facts ORDER BY s, id) UNION ALL SELECT -1 UNION ALL (SELECT id FROM items ORDER BY id DESC)"},
	{name: "default order", ordered: true, sql: "SELECT k, id, list_sort(l), first(r ORDER BY x, id) FROM facts GROUP BY k, id, l ORDER BY k, id", settings: map[string]string{"default_order": "desc", "default_null_order": "nulls_first"}},
	{name: "integer division", sql: "SELECT k / 2, sum(x / 2), avg(r) / 2, sum(m / 3) FROM facts WHERE m < 100 AND m > 0 GROUP BY 1", settings: map[string]string{"integer_division": "true"}},
	{name: "division by zero", sql: "SELECT x / 0, count(*) FROM facts GROUP BY 1"},
	{name: "untyped NULL", sql: "SELECT NULL AS n, [NULL], [], {a: NULL}, id FROM facts ORDER BY id"},
	{name: "untyped NULL as a key", sql: "SELECT n, e, count(n), max(n) FROM (SELECT NULL AS n, [] AS e FROM facts UNION ALL SELECT NULL, [] FROM items) GROUP BY ALL"},
	{name: "no columns", sql: "SELECT count(*) FROM facts, items, (SELECT 1 FROM tags LIMIT 2)"},
	{name: "no columns, used twice", sql: "WITH c AS MATERIALIZED (SELECT 1 FROM items WHERE k = 7) SELECT count(*) FROM c a, c b"},
	{name: "no columns in a window", single: "no PARTITION BY", sql: "SELECT count(*) OVER () FROM facts"},
	{name: "exists", sql: "SELECT EXISTS (FROM facts WHERE k = 3), EXISTS (FROM facts WHERE k = 99), EXISTS (SELECT max(k) FROM nothing)"},
	{name: "the same name twice", sql: `SELECT id, k AS id, id, s AS "a""b", 1 AS c1, 2 AS "key" FROM facts ORDER BY 1`},
	{name: "NUL in a constant", sql: "SELECT s || chr(0) || 'z', count(*) FROM facts WHERE s <> 'a' || chr(0) GROUP BY 1"},
	{name: "odd constants", sql: `SELECT id, s || e'\n  § ''; -- \\ ', '\x00\xFF'::BLOB, -0.0::DOUBLE, '-0.0'::DOUBLE::VARCHAR, 'nan'::FLOAT, 0.1::FLOAT, 1e-320, -9223372036854775808, 1.10, INTERVAL '-1 month 1 us', '101'::BIT,
		'infinity'::DATE, '0044-03-15 (BC)'::DATE, MAP {'a': [1.5]}, {'a b': (1, 'x')}, [1, 2]::INTEGER[2], union_value(n := 2), '{"a": 1}'::JSON, 'b'::ENUM('a  ''', 'b') FROM facts`},
	{name: "functions with formats", sql: `SELECT id, strftime(ts, '%d %H %Z'), strptime(dt::VARCHAR, '%Y-%m-%d'), date_part(['year', 'day'], dt), regexp_extract(s, '(\w)(\d)', ['p', 'q']), regexp_replace(s, 'A', '', 'gi'), s SIMILAR TO 'w[1-4]+',
		s LIKE 'w\_%' ESCAPE '\', printf('%5d', k), round(m, 1), struct_insert(st, y := k), st.*, l[2:], typeof(h), to_json(st)->>'z', try(s::INTEGER), alias(k), enum_code(e), time_bucket(INTERVAL 2 DAY, ts) FROM facts`},
	{name: "other aggregates", sql: `SELECT k, histogram(e), mode(id ORDER BY id), arg_min(s, id), max_by(s, id, 2), bitstring_agg(r, 0, 1000), approx_count_distinct(s), quantile_cont(m, [0.2, 0.5]), quantile_disc(r, -0.2),
		percentile_cont(0.3) WITHIN GROUP (ORDER BY x DESC), string_agg(s, '|' ORDER BY id), avg(iv), avg(ts), median(dt), fsum(x), regr_r2(x, r) FROM facts GROUP BY k`},
	{name: "divisible aggregates", sql: `SELECT f, corr(x, r), regr_slope(x, r), skewness(x), kurtosis(x), covar_pop(x, r), product(1 + x / 1e4), geomean(id + 1), avg(k::SMALLINT), avg(k::UTINYINT), avg(x::DECIMAL(4, 1)), avg(x::FLOAT),
		avg(h // 10000), sum(f), sum(id::UBIGINT), sum(h::BIGNUM), sum(id::UHUGEINT), bit_and(k::BIT), max(iv), min(e), first(f), any_value(f), avg(NULL), sum(NULL) FROM facts GROUP BY f`},
	{name: "exported state", verbatim: "exports the state", sql: "SELECT finalize(v) FROM (SELECT sum(k) EXPORT_STATE AS v FROM facts GROUP BY f)"},
	{name: "equal intervals", sql: "SELECT count(*) FROM facts GROUP BY CASE WHEN f THEN to_months(k) ELSE to_days(30 * k) END, id % 50"},
	{name: "equal times", sql: "SELECT count(*) FROM facts a JOIN items b ON (a.k % 9 || ':00:00+0' || a.id % 3)::TIMETZ = (b.id % 9 || ':00:00+0' || b.k % 3)::TIMETZ AND a.r = b.r"},
	{name: "zeros keep their signs", sql: "SELECT id, v::VARCHAR, n FROM (SELECT id, x * 0 AS v, rank() OVER (PARTITION BY k ORDER BY x * 0) AS n FROM facts)"},
	{name: "order of intervals", sql: "SELECT to_months(k % 3) + to_days(r % 70) + to_hours(id % 50) AS v, id FROM facts ORDER BY v, id"},
	{name: "order of zeros", sql: "SELECT x * 0 AS v, id FROM facts ORDER BY v, id"},
	{name: "order of times", sql: "SELECT (k % 9 || ':00:00+0' || id % 7)::TIMETZ AS v, id FROM facts ORDER BY v, id"},
	{name: "order within lists", sql: "SELECT [to_months(k % 3) + to_days(r % 70), NULL][:id % 3] AS v, st, id FROM facts ORDER BY v DESC NULLS FIRST, st, id"},
	{name: "rows in a subquery", sql: "SELECT id, (k, e) IN (SELECT k, e FROM items WHERE id < 40), (r, f) NOT IN (SELECT r, f FROM facts WHERE k = 3) FROM facts"},
	{name: "large NOT IN", split: "256", sql: "SELECT id, r NOT IN (SELECT id * 2 FROM facts), r IN (SELECT nullif(id * 2, 4) FROM facts), r IN (SELECT id FROM facts WHERE id + k < 0) FROM items"},
	{name: "twice nested subqueries", sql: "SELECT id, (SELECT count(*) FROM items i WHERE i.k = t.k AND EXISTS (FROM facts f WHERE f.r = i.id AND f.k <> t.k)) FROM tags t"},
	{name: "repeated grouping sets", single: "cannot be told apart", sql: "SELECT k, count(*) FROM facts GROUP BY GROUPING SETS (k, k, (), ())"},
	{name: "grouping sets of nothing", sql: "SELECT k, count(*), sum(r) FROM facts WHERE id + k < 0 GROUP BY ROLLUP (k)"},
	{name: "rollup of a join's key", split: "256", sql: "SELECT y, count(*) FROM (SELECT a.id AS v, b.id AS y FROM facts a JOIN facts b ON a.id = b.id GROUP BY v, ROLLUP (y)) GROUP BY y"},
	{name: "first by an order", sql: "SELECT k, first(s ORDER BY id), last(s ORDER BY id DESC), any_value(r ORDER BY f, id), first(e ORDER BY e) FROM facts GROUP BY k"},
	{name: "variant", verbatim: "Parquet cannot hold", sql: "SELECT id, v::VARCHAR FROM (SELECT id, CASE WHEN f THEN k::VARIANT ELSE s::VARIANT END AS v FROM facts ORDER BY id OFFSET 1)"},

	{name: "too many rows", fails: "More than one row", sql: "SELECT id, (SELECT id FROM facts WHERE k = 3) FROM items"},
	{name: "too many rows for one", fails: "More than one row", sql: "SELECT id, (SELECT id FROM facts WHERE r = i.id) FROM items i"},
	{name: "too many rows for none", sql: "SELECT id, (SELECT id FROM facts WHERE CASE WHEN id < 900 THEN id ELSE 900 END = i.id) FROM items i"},
	{name: "decimal overflow", fails: "Overflow in SUM", sql: "SELECT sum(CASE WHEN id IN (1, 4000) THEN 6e37::DECIMAL(38, 0) END) FROM facts"},
	{name: "failed cast", fails: "Could not convert", sql: "SELECT sum(s::INTEGER) FROM facts"},
	{name: "overflow", fails: "Overflow", sql: "SELECT sum(abs(h)) FROM facts"},
	{name: "raised error", fails: "row 4321", sql: "SELECT CASE WHEN id = 4321 THEN error('row ' || id) END FROM facts"},
	{name: "error that no row meets", sql: "SELECT CASE WHEN id < 0 THEN error('never') WHEN id > 9999 THEN 'x'::INTEGER ELSE k END FROM facts"},
}

// diffFaults have each once been answered wrongly, or not been divided.
var diffFaults = []diffCase{
	{name: "distinct constant of no rows", sql: "SELECT count(DISTINCT 1), sum(DISTINCT 2) FROM facts WHERE id + k < 0"},
	{name: "distinct text of equal values", sql: "SELECT count(DISTINCT v::VARCHAR) FROM (SELECT [INTERVAL 1 MONTH, INTERVAL 30 DAY][id // 4499 + 1] AS v FROM facts)"},
	{name: "distinct with GROUPING", sql: "SELECT k, GROUPING(k), count(DISTINCT r) FROM facts GROUP BY k"},
	{name: "sort by a short key", sql: "SELECT k::TINYINT AS v FROM facts ORDER BY v DESC"},
	{name: "semi join on the text of equal values", split: "256",
		sql: "SELECT id FROM facts SEMI JOIN (SELECT to_months((k = 3)::INT) + to_days(30 * (k <> 3)::INT) AS v FROM items) ON v::VARCHAR = k || ' days' OR v::VARCHAR = k || ' month'"},
	{name: "numbers in the order of files", single: "order of their files", split: "256", sql: "SELECT id, row_number() OVER (), lag(r) OVER (), count(*) OVER (PARTITION BY k) FROM facts WHERE f"},
	{name: "slices", sql: "SELECT id, l[:2], l[2:], l[:-:-1], l[k % 3:2], s[2:], l[2:][1] FROM facts"},
	{name: "random in each round", sql: "WITH RECURSIVE c AS MATERIALIZED (SELECT random() AS v), p(n, v) AS (SELECT 1, NULL::DOUBLE UNION ALL SELECT n + 1, c.v FROM p, c WHERE n < 6) SELECT count(DISTINCT v) FROM p"},
	{name: "all earlier rounds", verbatim: "all earlier rounds", sql: "WITH RECURSIVE p(n) AS (SELECT min(id) FROM tags UNION SELECT max(n) + 1 FROM recurring.p WHERE n < 5) FROM p"},
}

// diffTypes takes values of every type through a shuffle and a sort.
func diffTypes(t *testing.T, r *diffRig) (cases []diffCase) {
	columns, err := r.oracle.Describe(t.Context(), "FROM test_all_types()")
	if err != nil {
		t.Fatal(err)
	}
	add := func(verbatim string, names ...string) {
		const query = "SELECT *, count(*) OVER (PARTITION BY %s) FROM (SELECT id FROM items WHERE id < 20), (SELECT %[1]s FROM test_all_types()) ORDER BY ALL"
		cases = append(cases, diffCase{name: "types from " + names[0], verbatim: verbatim, ordered: true, sql: fmt.Sprintf(query, `"`+strings.Join(names, `", "`)+`"`)})
	}
	var carried []string
	for _, column := range columns {
		if slices.Contains([]string{"union", "empty_struct", "geometry", "timestamp_tz_ns"}, column.Name) {
			add("Parquet cannot hold", column.Name)
		} else {
			carried = append(carried, column.Name)
		}
	}
	for names := range slices.Chunk(carried, 12) {
		add("", names...)
	}
	return cases
}

func TestDialect(t *testing.T) {
	r := startDiffRig(t)
	t.Run("batches", func(t *testing.T) { checkDiffBatches(t, r) })
	cases := slices.Concat(diffFaults, diffTypes(t, r))
	for i, c := range diffDialect {
		if daemontest.Long() || !testing.Short() && i%3 == 0 {
			cases = append(cases, c)
		}
	}
	trials := make([]*diffTrial, len(cases))
	for i, c := range cases {
		trials[i] = &diffTrial{sql: c.sql, split: cmp.Or(c.split, "1KiB"), settings: c.settings, ordered: c.ordered, alone: strings.HasPrefix(c.verbatim, "Parquet")}
	}
	r.run(t.Context(), trials)
	for i, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			if err := c.check(trials[i]); err != nil {
				t.Errorf("%.700v\n%v", err, trials[i])
			}
		})
	}
}

func (c diffCase) check(q *diffTrial) error {
	_, whole, _ := strings.Cut(q.plan, "Whole in one task: ")
	switch reason := c.single + c.verbatim; {
	case c.fails != "":
		if !strings.Contains(fmt.Sprint(q.refusal), c.fails) || !strings.Contains(fmt.Sprint(q.err), c.fails) {
			return fmt.Errorf("both should fail with %q, but one DuckDB says %v and the cluster %w", c.fails, q.refusal, q.err) //nolint:errorlint // it is only shown
		}
	case q.refusal != nil:
		return fmt.Errorf("one DuckDB refuses it: %w", q.refusal)
	case q.err != nil:
		return q.err
	case strings.Contains(q.plan, diffVerbatim) != (c.verbatim != ""):
		return fmt.Errorf("whether it is left as it was written should be %v", c.verbatim != "")
	case !strings.Contains(q.plan, reason):
		return fmt.Errorf("EXPLAIN does not give the reason %q", reason)
	case reason == "" && strings.Contains(whole, "facts"):
		return errors.New("one task gets all of facts")
	}
	return nil
}

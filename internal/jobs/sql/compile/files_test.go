package compile_test

import (
	"fmt"
	"strings"
	"testing"
)

func TestFiles(t *testing.T) {
	u := start(t)
	u.put("/in/a.csv", "n,s\n1,a\n", "/in/sub/b.csv", "s,n\nb,2\n", "/in/_SUCCESS", "", "/in/.a.csv.crc", "junk", "/in/_tmp/c.csv", "n,s\n9,z\n",
		"/odd/a[1].tsv", "n\ts\n3\tc d\n", "/odd/x.jsonl", `{"n":4,"o":{"k":[1]}}`+"\n")
	u.part("paths", func(u user) {
		u.run(`SELECT sum(n) FROM '/in'; SELECT sum(n) FROM '/in/*.csv'; SELECT sum(n) FROM '/in/**/*.csv'; SELECT c.n FROM '/in/_tmp/c.csv';
			FROM '/odd/a[1].tsv'; SELECT o.k[1] FROM '/odd/*.jsonl'; SELECT filename FROM read_csv(['/in/a.csv', '/in/s{ub,x}'], filename = true) ORDER BY n`,
			"3", "1", "3", "9", "3,c d", "1", "/in/a.csv /in/sub/b.csv")
	})

	u.part("COPY TO", func(u user) {
		u.run(`CREATE VIEW v AS FROM '/in' ORDER BY n; COPY v TO '/o/one.csv'; COPY v (s, n) TO '/o/one.tsv' (HEADER false); COPY v TO '/o/one.json.zst';
			COPY v TO '/o/gz' (COMPRESSION gzip, DELIMITER '|'); COPY v TO '/o/by' (FORMAT parquet, PARTITION_BY s);
			COPY (FROM v LIMIT 0) TO '/o/none' (FORMAT parquet); COPY (FROM v WHERE n > 5) TO '/o/none.csv'`)
		u.holds("/o/*.[ct]sv", "n,s\n"+"n,s\n1,a\n2,b\n"+"a\t1\nb\t2\n")
		u.run("FROM '/o/one.json.zst'; FROM '/o/gz/*.csv.gz'; FROM '/o/by/*/*.parquet' ORDER BY n; SELECT count(s) FROM '/o/none'", "1,a 2,b", "1,a 2,b", "1,a 2,b", "0")

		u.refused("COPY v TO '/o/gz'", "1:11: /o/gz already exists")
		u.refused("COPY v TO '/o/gz' (OVERWRITE false)", "already exists")
		u.refused("COPY v TO '/o/one.csv' (OVERWRITE false)", "already exists")
		u.refused("COPY v TO '/o/gz' (OVERWRITE 'no')", "TRUE or FALSE")
		u.refused("COPY v TO '/o/gz' (OVERWRITE, APPEND)", "only one of")
		u.refused("COPY v TO '/o/gz' (OVERWRITE_OR_IGNORE)", "needs PARTITION_BY")
		u.refused("COPY v TO '/o/twice'; COPY v TO '/o/twice'", "1:33: /o/twice already exists")
		u.refused("COPY v TO '/o/x.xlsx'", "not xlsx")
		u.refused("COPY v TO '/o/x' (HEADR)", `(?i)1:11: .*"headr"`)
		u.refused("COPY v TO '/o/x' (PARTITION_BY nope)", "PARTITION_BY names nope")

		u.must(u.Mkdir(u.t.Context(), "/o/made", 0o755))
		u.run(`COPY (SELECT 7 n) TO '/o/one.csv'; COPY (SELECT 8 n) TO '/o/gz' (OVERWRITE); COPY (SELECT 9 n) TO '/o/gz' (APPEND); COPY (SELECT 1 n) TO '/o/made/';
			COPY (SELECT 20 n, 'b' s) TO '/o/by' (FORMAT parquet, PARTITION_BY s, OVERWRITE_OR_IGNORE)`)
		u.holds("/o/{gz/*,made/*,one.csv}", "n\n8\nn\n9\nn\n1\nn\n7\n")
		u.run("FROM '/o/by' ORDER BY n", "1,a 20,b")
	})

	var rows, sorted strings.Builder
	for n := range 3000 {
		fmt.Fprintf(&rows, "%d,\"line\n%d\"\n", n*7%3000, n)
		fmt.Fprintln(&sorted, n)
	}
	u.put("/big.csv", "n,s\n"+rows.String(), "/bad.csv", "n,s\n"+rows.String()+"1,a,b\n"+rows.String())
	u.part("order", func(u user) {
		const query = "SELECT n FROM '/big.csv' ORDER BY n"
		u.run(split+"COPY ("+query+") TO '/sorted' (HEADER false); COPY ("+query+") TO '/sorted.csv' (HEADER false); COPY '/big.csv' TO '/whole.parquet'; "+query,
			strings.Join(strings.Fields(sorted.String()), " "))
		if files := u.glob("/sorted/*"); len(files) < 2 {
			u.t.Errorf("only %v were written", files)
		}
		u.holds("/sorted/*", sorted.String())
		u.holds("/sorted.csv", sorted.String())
		u.run("SELECT count(DISTINCT s) FROM '/whole.parquet'", "3000")
	})

	u.part("COPY FROM", func(u user) {
		u.put("/load/a.csv", "code,n\n007,1\n", "/load/b.txt", "2;008\n", "/load/c.json", `{"n":3,"code":"009"}`, "/load/d.csv", "010,4\n011,5\n")
		u.run(`CREATE TABLE codes (code TEXT, n INT); COPY codes FROM '/load/a.csv'; COPY codes (n, code) FROM '/load/b.txt' (DELIMITER ';', HEADER false);
			COPY codes FROM '/load/c.json'; COPY codes FROM '/load/d.csv'`)
		u.run("FROM codes ORDER BY n", "007,1 008,2 009,3 010,4 011,5")
		u.put("/load/e.csv", "code,n\na,1\nb,two\n")
		u.fails("COPY codes FROM '/load/e.csv' (HEADER)", "/load/e.csv:3: ")
	})

	u.part("malformed rows", func(u user) {
		const read = "SELECT sum(n) FROM read_csv('/bad.csv', header = true, delim = ',', auto_detect = false, columns = {n: 'INT', s: 'TEXT'})"
		u.fails(read, `/bad.csv:6002: Expected Number of Columns`)
		u.fails(split+read, `/bad.csv:6002: Expected Number of Columns`)
		u.put("/bad.jsonl", "{\"n\":1}\n{\"n\":2}\n{\"n\":\n")
		u.refused("FROM '/bad.jsonl'", `/bad.jsonl:3: `)
	})
}

func TestScripts(t *testing.T) {
	u := start(t)
	u.part("one job", func(u user) {
		u.run(`CREATE TABLE t AS SELECT 1 n; INSERT INTO t VALUES (2); SELECT sum(n) FROM t;
			CREATE VIEW v AS SELECT n * 10 n FROM t; COPY v TO '/s/out' (FORMAT parquet);
			CREATE OR REPLACE TABLE t AS SELECT n + 1 n FROM '/s/out/*.parquet'; SELECT sum(n) FROM v;
			CREATE TABLE scratch AS FROM t; INSERT OVERWRITE t SELECT -n FROM scratch; DROP TABLE scratch;
			CREATE TABLE r AS SELECT uuid() id FROM range(3); CREATE TABLE same AS FROM r; SHOW TABLES`, "3", "320", "r same t v")
		u.run("FROM t ORDER BY n; FROM '/s/out' ORDER BY n; SELECT count(*) FROM r JOIN same USING (id)", "-21 -11", "10 20", "3")
		if jobs, err := u.Jobs(u.t.Context()); err != nil || len(jobs) != 2 {
			u.t.Errorf("%d jobs for two scripts (%v)", len(jobs), err)
		}
	})

	u.part("whole or not at all", func(u user) {
		u.fails(`CREATE TABLE made AS SELECT 1; DROP VIEW v; INSERT OVERWRITE t VALUES (0); COPY t TO '/s/out' (OVERWRITE); COPY t TO '/s/new.csv';
			SELECT error('at ' || n) FROM t`, "at 0")
		u.run("SHOW TABLES; SELECT sum(n) FROM t; SELECT sum(n) FROM '/s/*'", "r same t v", "-32", "30")
	})

	u.part("patterns over what is yet to be written", func(u user) {
		const write = "COPY (SELECT 1 n, 2 k) TO '/w' (PARTITION_BY k); "
		u.run(write+"FROM '/w/*/*.csv'; FROM '/w/**'", "1,2", "1,2")
		for _, rest := range []string{"FROM '/x/*=3/*'", "FROM '/x/*/*.json'", "FROM '/x/k=2'", "FROM '/*'", "COPY (SELECT 5 n) TO '/x/k=4'; FROM '/x'"} {
			u.refused(strings.Replace(write, "/w", "/x", 1)+rest, "an earlier statement writes /x")
		}
	})

	u.part("settings", func(u user) {
		u.run(`CREATE TABLE z AS SELECT n / 2 half, to_timestamp(n)::TEXT noted FROM t WHERE n = -11;
			SET timezone = 'Asia/Tokyo'; SET integer_division = true; INSERT INTO z SELECT n / 2, to_timestamp(n)::TEXT FROM t WHERE n = -11;
			RESET timezone; FROM z ORDER BY half; SELECT to_timestamp(0), 7 / 2`,
			"-5.5,1969-12-31 23:59:49+00 -5.0,1970-01-01 08:59:49+09", "1970-01-01 00:00:00+00,3")
		u.run("FROM z ORDER BY half", "-5.5,1969-12-31 23:59:49+00 -5.0,1970-01-01 08:59:49+09")
	})

	u.part("positions", func(u user) {
		for script, want := range map[string]string{
			"SELECT 1;\nSELECT 'é', nope FROM t":                             `^query:2:13: Binder Error: .*"nope"`,
			"DROP TABLE t;\n  SELECT * FORM t":                               `^query:2:\d+: Parser Error`,
			"CREATE TABLE x AS\nSELECT n,\n  nope(n) FROM '/s/out'":          `^query:3:3: Catalog Error: .*nope`,
			"FROM read_parquet('/s/out') a JOIN t USING (n) WHERE a.m":       `^query:1:54: Binder Error`,
			"INSERT INTO t VALUES (1),\n (nope)":                             `^query:2:3: Binder Error`,
			"INSERT INTO t (n, m) VALUES (1, 2)":                             `^query:1:19: t has no column m`,
			"CREATE TABLE x (a INT,\n b INTT)":                               `^query:2:4: Catalog Error: .*INTT`,
			"COPY (SELECT n FROM t, absent) TO '/x'":                         `^query:1:24: there is no table or view absent`,
			"DROP TABLE t; FROM t":                                           `^query:1:20: there is no table or view t`,
			"FROM t,\n'/absent/*.csv'":                                       `^query:2:1: no file is at /absent/\*.csv`,
			"SET threads = 1":                                                `^query:1:1: there is no setting "threads"`,
			"PIVOT t ON n":                                                   `^query:1:1: .*PIVOT needs its values listed`,
			"CREATE TABLE x (a INT) PARTITIONED BY (b INT); CREATE TABLE X ": `^query:1:62: expected columns`,
		} {
			u.refused(script, want)
		}
		u.run("SHOW TABLES", "r same t v z")
	})
}

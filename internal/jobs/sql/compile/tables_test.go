package compile_test

import "testing"

func TestTables(t *testing.T) {
	u := start(t)
	u.part("defaults", func(u user) {
		u.run(`CREATE TABLE d (a INT NOT NULL, b TEXT DEFAULT 'x', c DECIMAL(4,1) DEFAULT 1 + 1); DESCRIBE d`,
			"a,INTEGER,NO,∅,∅,∅ b,VARCHAR,YES,∅,'x',∅ c,DECIMAL(4,1),YES,∅,(1 + 1),∅")
		u.run(`SELECT count(*) FROM d; CREATE TABLE IF NOT EXISTS D AS SELECT 1;
			INSERT INTO d (a) VALUES (1), ('2'); INSERT INTO D BY NAME SELECT 'y' AS B, 3 AS a;
			INSERT INTO main.d VALUES (4, DEFAULT, 0.25), (5, 6, NULL); WITH w AS (SELECT 6 n) INSERT INTO d (c, a) SELECT n, n FROM w`, "0")
		u.fails("INSERT INTO d (b) VALUES ('z')", "the column a of d is NOT NULL")
		u.run("FROM d ORDER BY a", "1,x,2.0 2,x,2.0 3,y,2.0 4,x,0.3 5,6,∅ 6,x,6.0")
	})

	u.part("types that Parquet loses", func(u user) {
		u.run(`CREATE TABLE types AS SELECT 170141183460469231731687303715884105727::HUGEINT h, 'a'::ENUM('b', 'a') e, INTERVAL 1 MICROSECOND i,
			'10:00:00+03'::TIMETZ z, [1, 2]::INT[2] a, {x: 9007199254740993::HUGEINT} s, '{"a":1}'::JSON j, '101'::BIT b, NULL n, (1, 'a') t, '2030-01-01'::TIMESTAMP_S ts`)
		u.run("FROM types; SELECT typeof(COLUMNS(* EXCLUDE t)) FROM types; SELECT enum_code(e) FROM types WHERE h > 2 AND i < INTERVAL 1 DAY AND e > 'b'::ENUM('b', 'a')",
			`170141183460469231731687303715884105727,a,00:00:00.000001,10:00:00+03,[1, 2],{'x': 9007199254740993},{"a":1},101,∅,(1, a),2030-01-01 00:00:00`,
			"HUGEINT,ENUM('b', 'a'),INTERVAL,TIME WITH TIME ZONE,INTEGER[2],STRUCT(x HUGEINT),JSON,BIT,INTEGER,TIMESTAMP_S", "1")
		u.refused("CREATE TABLE u AS SELECT union_value(a := 1) v", "column v: Parquet cannot hold")
	})

	u.part("text formats", func(u user) {
		const rows = `SELECT * FROM (VALUES (1, '', 12345678901234567890.123456789), (2, NULL, NULL), (3, E'a,"b"\n', 1)) v(n, s, d)`
		u.run("CREATE TABLE c STORED AS CSV AS " + rows + "; CREATE TABLE j STORED AS JSONFILE AS " + rows)
		want := "1,,12345678901234567890.123456789 2,∅,∅ 3,a,\"b\"\n,1.000000000"
		u.run("FROM c ORDER BY n; FROM j ORDER BY n", want, want)
	})

	u.part("views", func(u user) {
		u.run("CREATE TABLE base AS FROM range(4) r(n); CREATE VIEW odd AS FROM base WHERE n % 2 = 1; CREATE VIEW tens(ten) AS SELECT n * 10 FROM odd")
		u.run("INSERT INTO base VALUES (5); FROM tens, odd WHERE ten = n * 10 ORDER BY n; DESCRIBE tens; WITH odd AS (SELECT 7 n) SELECT max(ten), max(n) FROM tens, odd",
			"10,1 30,3 50,5", "ten,BIGINT,YES,∅,∅,∅", "50,7")
		u.refused("CREATE OR REPLACE VIEW odd AS SELECT ten n FROM tens", "the view tens reads itself")
		u.refused("CREATE OR REPLACE TABLE odd AS SELECT 1", "the view odd already exists; drop it first")
		u.refused("INSERT INTO odd VALUES (1)", "odd is a view")
		u.refused("DROP TABLE odd", "write DROP VIEW")
		u.run("DROP VIEW odd; DROP VIEW IF EXISTS odd")
		u.refused("FROM tens", `view tens:.*there is no table or view odd`)
	})

	u.part("names", func(u user) {
		u.run(`CREATE TABLE "Mixed *'é=1" AS SELECT 1 "a ""b""", 2 x, 3 x; CREATE TABLE _under AS SELECT 4`)
		u.run(`SELECT "a ""b""", x_1 FROM "mixed *'é=1"; FROM _under`, "1,3", "4")
		u.refused(`CREATE TABLE ".." (a INT)`, "a table's name has")
	})

	u.part("a table that overwrites itself", func(u user) {
		u.run(split + "CREATE TABLE big AS SELECT range n, md5(range::TEXT) s FROM range(3000)")
		u.run(split + "INSERT OVERWRITE big SELECT n + 1, s FROM big WHERE n % 2 = 0")
		u.run(split + "CREATE OR REPLACE TABLE big AS SELECT sum(n) OVER (PARTITION BY s) n FROM big; INSERT INTO big FROM big")
		u.fails(split+"INSERT OVERWRITE big SELECT if(n = 2999, error('no ' || n), n) FROM big", "no 2999")
		u.fails("DROP TABLE big; CREATE TABLE big AS SELECT if(range = 0, error('no ' || range), range) e FROM range(2)", "no 0")
		u.run("SELECT count(*), sum(n) FROM big", "3000,4500000")
	})
}

func TestPartitions(t *testing.T) {
	u := start(t)
	u.part("static and dynamic", func(u user) {
		u.run(`CREATE TABLE p (v INT) PARTITIONED BY (y INT, c STRING);
			INSERT INTO p VALUES (1, 2030, 'a'), (2, 2030, 'b'), (3, 2031, 'a'), (4, 2031, 'b'), (5, NULL, 'a');
			INSERT INTO p PARTITION (y = 2032, c = 'a') VALUES (6)`)
		u.run(`INSERT OVERWRITE TABLE p PARTITION (y = 2030, c) VALUES (20, 'b'), (21, 'c');
			INSERT OVERWRITE p VALUES (50, NULL, 'a'); INSERT OVERWRITE p SELECT 1, 1, 'a' WHERE false;
			INSERT OVERWRITE TABLE p PARTITION (c = 'a', y = 2030 + 1) SELECT v * 10 FROM range(3, 4) r(v);
			INSERT OVERWRITE TABLE p PARTITION (y = 2032, c = 'a') SELECT 1 WHERE false`)
		u.run("FROM p ORDER BY v; SELECT v FROM p WHERE y IS NULL", "1,2030,a 4,2031,b 20,2030,b 21,2030,c 30,2031,a 50,∅,a", "50")
		u.refused("INSERT OVERWRITE p VALUES (1, 1, 'a'); FROM p", "only some of its partitions were replaced")
		u.refused("INSERT OVERWRITE p PARTITION (y = (SELECT max(y) FROM p), c = 'a') VALUES (1)", "1:35: a value in PARTITION cannot come from a table")
		u.refused("INSERT OVERWRITE p PARTITION (y = 'soon', c = 'a') VALUES (1)", "Could not convert string 'soon'")
	})

	u.part("awkward values", func(u user) {
		values := []string{"NULL", "''", "'NULL'", "'a/b=c%2F +~*'", "'__HIVE_DEFAULT_PARTITION__'", "'é''?'", "'..'"}
		fill, replace := `SET timezone = 'Asia/Tokyo'; CREATE TABLE a (v INT) PARTITIONED BY ("K y" TEXT, t TIMESTAMPTZ); INSERT INTO a VALUES `, "SET timezone = 'Asia/Tokyo';"
		for i, value := range values {
			n := string(rune('1' + i))
			fill += "(0, " + value + ", '2030-01-01 10:00'),"
			replace += `INSERT OVERWRITE a PARTITION ("K y" = ` + value + ", t = '2030-01-01 10:00') VALUES (" + n + ");"
		}
		u.run(fill)
		u.run(replace)
		u.run(`SELECT v, "K y" FROM a ORDER BY v; SELECT DISTINCT t FROM a`, "1,∅ 2, 3,NULL 4,a/b=c%2F +~* 5,__HIVE_DEFAULT_PARTITION__ 6,é'? 7,..", "2030-01-01 01:00:00+00")
	})

	u.part("folders as Hive spells them", func(u user) {
		u.put("/hive/Month=01/city=New York/000000_0", "1\n", "/hive/Month=02/city=New York/000000_0", "2\n", "/hive/Month=02/city=York/000000_0", "3\n")
		u.run(`CREATE EXTERNAL TABLE hive (v INT) PARTITIONED BY (month INT, city STRING) STORED AS TEXTFILE LOCATION '/hive';
			INSERT OVERWRITE TABLE hive PARTITION (month = 1, city = 'New York') VALUES (10); SELECT sum(v) FROM hive`, "15")
		u.run("INSERT OVERWRITE TABLE hive PARTITION (month, city) SELECT v * 10, month, city FROM hive WHERE v = 2")
		u.run("FROM hive ORDER BY v", "3,2,York 10,1,New York 20,2,New York")
	})

	u.part("pruning", func(u user) {
		u.put("/logs/day=2030-01-01/a.csv", "n\n1\n", "/logs/day=2030-01-02/a.csv", "n\n2\n", "/logs/day=2030-01-03/a.csv", "n\nbroken\n")
		u.run(`CREATE EXTERNAL TABLE logs (n INT) PARTITIONED BY (day DATE) ROW FORMAT DELIMITED LOCATION '/logs' TBLPROPERTIES ('skip.header.line.count' = '1');
			SELECT sum(n) FROM logs WHERE dayofmonth(day) < 3; SELECT n, typeof(day) FROM '/logs' WHERE day = '2030-01-02'; FROM logs WHERE day > '2031-01-01'`, "3", "2,DATE", "")
		u.fails("SELECT sum(n) FROM logs", "/logs/day=2030-01-03/a.csv:2: ")
	})

	u.part("many tasks", func(u user) {
		u.run(split + "CREATE TABLE source AS SELECT range n, md5(range::TEXT) s FROM range(2000); COPY source TO '/source.csv'")
		u.run(split + "CREATE TABLE m PARTITIONED BY (k) AS SELECT n % 3 k, n FROM '/source.csv'")
		u.run(split + "INSERT OVERWRITE m SELECT -n, n % 2 FROM '/source.csv'")
		if files := u.glob("/user/admin/tables/m/k=0/*"); len(files) < 2 {
			u.t.Errorf("only %v were written", files)
		}
		u.run(split+"SELECT k, count(*), sum(n) FROM m GROUP BY k ORDER BY k", "0,1000,-999000 1,1000,-1000000 2,666,665667")
	})
}

func TestExternalTables(t *testing.T) {
	u := start(t)
	u.put("/text/000000_0", "1\x01\x01a\n\x01\\N\x01\n3\x011.5\x01\\N\x01\n", "/text/_SUCCESS", "", "/text/.hive-staging/x", "junk",
		"/sheet/a.csv", "id,name\n1,\"Lee, Bo\"\n", "/escaped/a", "a\\,b,\n", "/json/a", `{"id":1,"tags":["x"],"more":2}`+"\n")
	u.run(`CREATE EXTERNAL TABLE IF NOT EXISTS default.text (a INT COMMENT 'the key', b DOUBLE, c STRING) STORED AS TEXTFILE LOCATION 'hdfs://nn:8020/text/';
		CREATE EXTERNAL TABLE sheet (id BIGINT, name STRING) ROW FORMAT SERDE 'org.apache.hadoop.hive.serde2.OpenCSVSerde' LOCATION '/sheet' TBLPROPERTIES ("skip.header.line.count"="1");
		CREATE EXTERNAL TABLE escaped (s STRING, n INT) ROW FORMAT DELIMITED FIELDS TERMINATED BY ',' ESCAPED BY '\\' LOCATION '/escaped';
		CREATE EXTERNAL TABLE js (id INT, tags ARRAY<STRING>) ROW FORMAT SERDE 'org.apache.hive.hcatalog.data.JsonSerDe' LOCATION '/json';
		CREATE EXTERNAL TABLE absent (m MAP<STRING, INT>) STORED AS PARQUET LOCATION '/not/yet';
		CREATE EXTERNAL TABLE guessed LOCATION '/sheet'`)
	u.run(`INSERT INTO text VALUES (4, NULL, ''), (5, 2, '"q",'); INSERT INTO sheet VALUES (2, E'two\nlines'); INSERT INTO escaped VALUES ('c,\d', 1), ('\', NULL);
		INSERT INTO js VALUES (2, []); INSERT INTO absent VALUES (MAP {'k': 1})`)
	u.holds("/text/part-*", "4\x01\\N\x01\n5\x012.0\x01\"q\",\n")
	u.run("FROM text ORDER BY a; FROM sheet ORDER BY id; FROM escaped ORDER BY s; FROM js ORDER BY id; FROM absent; SELECT count(name) FROM guessed",
		`1,∅,a 3,1.5,∅ 4,∅, 5,2.0,"q", ∅,∅,`, "1,Lee, Bo 2,two\nlines", `\,∅ a,b,∅ c,\d,1`, "1,[x] 2,[]", "{k=1}", "2")

	u.put("/lines/a", "\na\n\n\\N\nb\x01\n")
	u.run(`CREATE EXTERNAL TABLE lines (line STRING) STORED AS TEXTFILE LOCATION '/lines'; FROM lines; DROP TABLE lines;
		CREATE EXTERNAL TABLE plain (a INT, b DOUBLE, c STRING) LOCATION '/text'; SELECT count(*), sum(a) FROM plain; DROP TABLE plain`, " a  ∅ b", "5,13")

	u.refused("CREATE TABLE e PARTITIONED BY (k) LOCATION '/k=1/e' AS SELECT 1 n, 2 k", "one of its own partitions")
	u.fails(`INSERT OVERWRITE text VALUES (1, 1, E'a\nb')`, "a value for the column c has a line break or the delimiter")
	u.refused("INSERT INTO guessed VALUES (1, 'a')", "create it with a list of columns")
	u.refused("CREATE EXTERNAL TABLE e LOCATION '/nowhere'", "no file is at /nowhere")
	u.refused("CREATE TABLE e LOCATION '/sheet' AS SELECT 1", "/sheet: something is there already")

	u.run("DROP TABLE sheet; CREATE OR REPLACE TABLE escaped AS SELECT 1; SHOW TABLES", "absent escaped guessed js text")
	u.holds("/{sheet,escaped}/a*", "a\\,b,\nid,name\n1,\"Lee, Bo\"\n")
}

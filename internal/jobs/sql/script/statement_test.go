package script

import (
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"strings"
	"testing"
)

func statementsOf(sql string, values map[string]string, expand func(string) string) ([]Statement, error) {
	s, err := Parse("q.sql", []byte(sql))
	if err != nil {
		return nil, err
	}
	return s.Statements(values, expand)
}

// show prints the exported fields of v that are not zero.
func show(v any) string {
	switch v := v.(type) {
	case Text:
		return "«" + v.String() + "»"
	case Name:
		return v.Value
	case Option:
		return v.Name + show(v.Value)
	}
	var parts []string
	switch r := reflect.ValueOf(v); r.Kind() {
	case reflect.Slice:
		for i := range r.Len() {
			parts = append(parts, show(r.Index(i).Interface()))
		}
		return fmt.Sprint(parts)
	case reflect.Struct:
		parts = []string{r.Type().Name()}
		for i := range r.NumField() {
			if f := r.Type().Field(i); f.IsExported() && !r.Field(i).IsZero() {
				parts = append(parts, strings.TrimSuffix(f.Name+"="+show(r.Field(i).Interface()), "=true"))
			}
		}
		return strings.Join(parts, " ")
	}
	return fmt.Sprint(v)
}

var kinds = [][2]string{
	{"selec 1", "Query"},
	{"SUMMARIZE t", "Query"},
	{"with update as (select 1) select insert from update", "Query"},
	{"explain insert into t from u", "Explain Of=Insert Name=t Query=«from u»"},
	{"EXPLAIN (SELECT 1)", "Explain Of=Query"},

	{`create or replace table main."A b" as select 1 -- c`, "CreateTable Name=A b OrReplace Query=«select 1»"},
	{"create table if not exists t (a, b) partitioned by (b) stored as csv as from u with no data",
		"CreateTable Name=t IfNotExists Aliases=[a b] Query=«SELECT * FROM (from u) LIMIT 0» PartitionBy=[b] Format=csv"},
	{"create table t (a decimal(9, 2) not null, comment text, s struct(x int, y int)[],)", "CreateTable Name=t Columns=«a decimal(9, 2) not null, comment text, s struct(x int, y int)[]»"},
	{"CREATE EXTERNAL TABLE `default`.`t` (`a``b` STRING COMMENT 'it\\'s; so', b ARRAY<STRUCT<x:BINARY COMMENT \"c\",`y`:MAP<STRING,ARRAY<DECIMAL(9,2)>>>>)\n" +
		"COMMENT 'x' PARTITIONED BY (day STRING COMMENT 'd') STORED AS PARQUET LOCATION 'hdfs://nn:8020/w/t' TBLPROPERTIES ('owner'='me')",
		"CreateTable Name=t Columns=«\"a`b\" VARCHAR, b STRUCT(\"x\" BLOB,\"y\" MAP(VARCHAR,DECIMAL(9,2)[]))[]» PartitionColumns=«day VARCHAR» External Location=/w/t Format=parquet"},
	{"create external table t location '/t'", "CreateTable Name=t External Location=/t"},
	{"create table t (a int) stored as textfile", "CreateTable Name=t Columns=«a int» Format=csv Options=map[delim:'\x01' escape:'' header:false nullstr:'\\N' quote:'']"},
	{`create table t (a int) row format delimited fields terminated by '\t' escaped by '\\' lines terminated by '\n' null defined as '' tblproperties ("skip.header.line.count"="3")`,
		"CreateTable Name=t Columns=«a int» Format=csv Options=map[delim:'\t' escape:'\\' header:true nullstr:'' quote:'' skip:2 strict_mode:false]"},
	{`create table t row format delimited fields terminated by '\073' null defined as '\N' as select 'a\'`,
		`CreateTable Name=t Query=«select 'a\'» Format=csv Options=map[delim:';' escape:'' header:false nullstr:'\N' quote:'']`},
	{`create table t (a int) row format delimited fields terminated by '\u0002' escaped by '\' stored as csv`, "CreateTable Name=t Columns=«a int» Format=csv Options=map[delim:'\x02' escape:'\\']"},
	{`create table t (a int) row format serde 'org.apache.hadoop.hive.serde2.OpenCSVSerde' with serdeproperties ("separatorChar" = ";", "quoteChar" = "\"", "escapeChar" = "\\") stored as textfile`,
		`CreateTable Name=t Columns=«a int» Format=csv Options=map[delim:';' escape:'\' header:false quote:'"']`},
	{`create table t (a array<int>) row format serde 'org.openx.data.jsonserde.JsonSerDe' with serdeproperties ('ignore.malformed.json'='true', 'serialization.format'='1')
	  stored as inputformat 'org.apache.hadoop.mapred.TextInputFormat' outputformat 'x'`,
		"CreateTable Name=t Columns=«a int[]» Format=json Options=map[format:'newline_delimited' ignore_errors:true]"},
	{"create table t (a int) row format delimited fields terminated by ',' stored as parquet", "CreateTable Name=t Columns=«a int» Format=parquet"},
	{"create table t location '/t' tblproperties ('EXTERNAL'='TRUE', 'serialization.encoding'='ISO-8859-1')", "CreateTable Name=t External Location=/t Format=csv Options=map[encoding:'latin-1']"},
	{"create view if not exists v (a comment 'x', b) comment 'y' as select 1, 2", "CreateView Name=v IfNotExists Aliases=[a b] Query=«select 1, 2»"},

	{"insert into t (a, b) values (1, 2)", "Insert Name=t Columns=[a b] Query=«values (1, 2)»"},
	{"insert into t by name (select a)", "Insert Name=t ByName Query=«(select a)»"},
	{"insert overwrite table t partition (Day = date '2030-01-01', b) select 1", "Insert Name=t Overwrite Partition=[day«date '2030-01-01'» b«»] Query=«select 1»"},
	{"with a as (select 1) -- c\ninsert into t from a", "Insert Name=t Query=«with a as (select 1) from a»"},
	{"with a as (select 1) insert into t with b as (from a) from b", "Insert Name=t Query=«with a as (select 1) SELECT * FROM (with b as (from a) from b)»"},

	{"copy (select (1)) to '/o' (FORMAT parquet, partition_by (a, b), overwrite)", "Copy Query=«select (1)» Path=/o Target=«'/o'» Options=[format«parquet» partition_by«(a, b)» overwrite«»]"},
	{"copy main.t (a, b) to '/o' with csv header delimiter as '|'", "Copy Query=«SELECT a, b FROM t» Path=/o Target=«'/o'» Options=[format«csv» header«» delimiter«'|'»]"},
	{"copy '/i' to '/o'", "Copy Query=«SELECT * FROM '/i'» Path=/o Target=«'/o'»"},
	{"copy t (a) from '/i.dat' (delimiter '|', header, null 'x', compression gzip, force_not_null (a))",
		"Insert Name=t Columns=[a] Query=«SELECT * FROM read_csv('/i.dat', delim = '|', header = true, nullstr = 'x', compression = 'gzip', force_not_null = ['a'], all_varchar = true)» Untyped"},
	{"copy t from '/i.CSV.gz' (dateformat '%d')", "Insert Name=t Query=«SELECT * FROM read_csv('/i.CSV.gz', dateformat = '%d')»"},
	{"copy t from '/i' (format 'parquet')", "Insert Name=t Query=«SELECT * FROM read_parquet('/i')»"},
	{"copy t (b, a) from '/i.json' (array)", "Insert Name=t ByName Query=«SELECT b, a FROM read_json('/i.json', format = 'array')»"},
	{"copy t from '/i'", "Insert Name=t Query=«SELECT * FROM '/i'»"},

	{"drop table if exists default.t purge", "Drop Name=t IfExists"},
	{"drop view v", "Drop Name=v View"},
	{"show all tables", "ShowTables"},
	{"show tables in default", "ShowTables"},
	{"desc formatted main.t", "Describe Query=«SELECT * FROM t» Name=t"},
	{"show extended", "Describe Query=«SELECT * FROM extended» Name=extended"},
	{"describe '/a'", "Describe Query=«SELECT * FROM '/a'»"},
	{"describe select(1)", "Describe Query=«select(1)»"},
	{"set TimeZone to 'A''b'", "Set Name=timezone Value=A'b"},
	{"set time zone local", "Set Name=timezone Reset"},
	{"set session a.B=1GB", "Set Name=a.b Value=1GB"},
	{"reset a", "Set Name=a Reset"},
}

func TestKinds(t *testing.T) {
	for _, c := range kinds {
		got, err := statementsOf(c[0], nil, nil)
		if err != nil || len(got) != 1 || show(got[0]) != c[1] {
			t.Errorf("%s\n got %s, %v\nwant [%s]", c[0], show(got), err, c[1])
		}
	}
}

var refusals = [][2]string{
	{"select 1;\n  UPDATE t SET a = 1", "2:3: Fallow does not support UPDATE here; write the table anew"},
	{"with a as (select 1) delete from t", "1:22: Fallow does not support DELETE"},
	{"begin", "1:1: Fallow does not support BEGIN"},
	{"explain pragma x", "1:9: Fallow does not support PRAGMA"},
	{"explain analyze select 1", "1:9: EXPLAIN takes no options"},
	{"create or replace macro f() as 1", "1:19: Fallow does not support MACRO"},
	{"create temp table t (a int)", "1:8: Fallow does not support TEMP"},
	{"create table sales.t (a int)", `1:14: there is no schema "sales"`},
	{"create table t", "1:15: expected columns in parentheses, AS and a query, or LOCATION, but the statement ends"},
	{"create table t (a, b)", "1:16: these columns need types"},
	{"create table t (a int) as select 1", "1:16: the query gives the columns their types"},
	{"create table t (a int primary key)", "1:23: Fallow does not support PRIMARY KEY"},
	{"create table t (a array<int)", "1:28: expected >, but found )"},
	{"create table t (a int) stored as orc", "1:34: Fallow cannot read or write orc"},
	{"create table t (a int) clustered by (a) into 4 buckets", "1:24: Fallow does not support CLUSTERED BY"},
	{"create table t (a map<int,int>) stored as textfile", "1:19: Fallow cannot read MAP from delimited text"},
	{"create table t (a int) row format serde 'x.RegexSerDe'", "1:41: Fallow does not have the SerDe x.RegexSerDe"},
	{"create table t (a int) row format serde 'JsonSerDe' with serdeproperties ('mapping.a'='b')", `1:87: Fallow does not support the SerDe property "mapping.a"`},
	{"create table t (a int) row format delimited lines terminated by '|'", `1:65: Fallow does not support line.delim = "|"`},
	{"create table t (a int) tblproperties ('skip.footer.line.count'='1')", "1:64: Fallow does not support skip.footer.line.count"},
	{"create table t location 's3://b/t'", "1:25: Fallow cannot reach s3://"},
	{"create table t location '/a' location '/b'", "1:30: LOCATION is given twice"},
	{"copy t to 'out.csv'", `1:11: "out.csv" does not start with /`},
	{"copy t from '/i' (format orc)", "1:26: FORMAT must be"},
	{"insert into '/a' select 1", "1:13: expected a table's name, but found a string"},
	{"insert into t select 1 on conflict do nothing", "1:24: Fallow does not support ON CONFLICT"},
	{"insert overwrite directory '/a' select 1", "1:8: Fallow does not support OVERWRITE DIRECTORY"},
	{"from s insert into t select a", "1:8: Fallow has no FROM before INSERT"},
	{"drop table a, b", "1:13: DROP takes one name"},
	{"set variable a = 1", "1:5: Fallow has no variables"},
	{"set a", "1:6: expected = or TO"},
	{"select 1; job j", "1:11: a script has one JOB header"},
	{"job j\nselect 1", "2:1: expected a semicolon or one of QUEUE"},
	{"job queue q; select 1", "1:5: expected the job's name"},
	{"job j queue a queue b; select 1", "1:15: QUEUE is given twice"},
	{"job j parameters (a = now()); select $a", "1:23: expected a constant"},
	{"job j parameters (a = 1); select 1", `1:19: parameter "a" is never used`},
	{"select 1,\n $day", "2:2: parameter $day has no value"},
	{"from '/a/${day}'", "1:6: parameter $day has no value"},
	{"select ${day}", "1:8: ${name} works only inside a path"},
	{"select 'é', 'a", "1:13: this ' has no closing '"},
	{"select $a$ $A$", "1:8: this string has no closing $a$"},
	{"select /* /* */ 1", "1:8: this comment has no closing */"},
	{"select 1;\nselect 'caf\xe9'", "2:12: this line is not UTF-8"},
}

func TestRefusals(t *testing.T) {
	for _, c := range refusals {
		_, err := statementsOf(c[0], nil, nil)
		if !errors.Is(err, fs.ErrInvalid) || !strings.HasPrefix(err.Error(), "q.sql:"+c[1]) {
			t.Errorf("%s\n got %v\nwant %s", c[0], err, c[1])
		}
	}
}

func TestLimits(t *testing.T) {
	long := map[string]string{"a": literal(strings.Repeat("x", 1<<20))}
	for sql, want := range map[string]string{
		strings.Repeat("select $a;", 17):                     "parameters make the script larger than 16 MiB",
		"create table t (a " + strings.Repeat("array<", 200): "types are nested more than 100 deep",
		"copy t (" + strings.Repeat("a,", maxItems) + "a)":   "a list may have at most 10000 items",
	} {
		if _, err := statementsOf(sql, long, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s gave %v", sql, err)
		}
	}
}

func FuzzStatements(f *testing.F) {
	for _, c := range append(kinds, refusals...) {
		f.Add(c[0])
	}
	f.Fuzz(func(t *testing.T, sql string) {
		statements, err := statementsOf(sql, map[string]string{Scheduled: "'x'"}, strings.ToUpper)
		if err != nil && !errors.Is(err, fs.ErrInvalid) {
			t.Fatal(err)
		}
		for _, s := range statements {
			tokens, err := s.Source().Tokens()
			if err != nil || len(tokens) == 0 {
				t.Fatalf("%q has tokens %v, %v", s.Source(), tokens, err)
			}
			for _, token := range tokens {
				if token.Is(";") {
					t.Fatalf("%q is two statements", s.Source())
				}
			}
		}
	})
}

package source

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/record"
)

const smallGroups = "FORMAT parquet, ROW_GROUP_SIZE 2048"

func (x *fixture) number(query string) int64 {
	x.Helper()
	rows, err := session.Query(background, "SELECT ("+query+")::BIGINT")
	x.must(err)
	return rows[0][0].(int64)
}

func TestParquetGivesEveryTypeAtAnyCut(t *testing.T) {
	x := newFixture(t)
	x.copyTo("part-00000", `SELECT i, i % 3 = 0 AS flag, 'v' || i % 7 AS word, (i / 7)::DECIMAL(30,4) AS wide, [i, NULL] AS list,
		{'a': i, 'b': {'c': [i::VARCHAR]}} AS nested, MAP {i: 'x'} AS map, md5(i::VARCHAR)::UUID AS id, to_days(i::INT) AS span,
		to_json(i) AS doc, NULL AS nothing, i::VARIANT AS anything, TIME '01:02:03' AS time FROM range(4500) t(i)`, smallGroups)
	table := x.agree(nil, x.direct("read_parquet", nil), 999)
	got, err := x.read(table, table.Scan([]int{6, 0, 5, 0}, []string{"a", "b", "c", "d"}, nil), 50_000, "%s")
	x.must(err)
	x.equal("some columns", got, "SELECT map a, i b, nested c, i d "+x.direct("read_parquet", nil))
	got, err = result(NewReader(scanOf(table, nil), x.scratch).SQL())
	x.must(err)
	x.equal("no rows", got, x.direct("read_parquet", nil)+" LIMIT 0")
}

func TestParquetFetchesOnlyWhatIsWanted(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t.parquet", "SELECT i, hash(i) AS a, i % 10 AS b, md5(i::VARCHAR) AS c FROM range(10240) t(i)", smallGroups)
	table := x.describe(nil)
	x.bytes.Store(0)
	x.reads.Store(0)
	r, err := x.stage(table, scanOf(table, []Bound{{0, new("2048"), new("6143")}}, "b", "a"), 1000, false)
	x.must(err)
	want := x.number("SELECT sum(total_compressed_size) FROM parquet_metadata('" + x.path("t.parquet") + "') WHERE row_group_id IN (1, 2) AND column_id IN (1, 2)")
	if x.bytes.Load() != want || x.reads.Load() != 2 {
		t.Errorf("%d reads of %d bytes, want 2 of %d", x.reads.Load(), x.bytes.Load(), want)
	}
	if sql := r.SQL(); strings.Contains(sql, "CAST") || strings.Contains(sql, "UNION") {
		t.Errorf("the query is not plain: %s", sql)
	}
	got, err := result(r.SQL())
	x.must(errors.Join(err, r.Reset()))
	x.equal("the scan", got, "SELECT b, a "+x.direct("read_parquet", nil)+" WHERE i BETWEEN 2048 AND 6143")

	x.bytes.Store(0)
	got, err = x.read(table, table.Scan(nil, nil, nil), 1000, "SELECT count(*) n FROM (%s)")
	x.must(err)
	if x.equal("counting", got, "SELECT 10240::BIGINT n"); x.bytes.Load() != 0 {
		t.Errorf("counting read %d bytes", x.bytes.Load())
	}

	i, b, c := table.Columns[0], table.Columns[2], table.Columns[3]
	if table.Rows != 10240 || !i.Ranged || i.Min != 0 || i.Max != 10239 || i.Distinct != 10240 || b.Distinct != 10 || c.Ranged || c.Width < 48 || c.Width > 54 ||
		int64(c.Bytes) != x.number("SELECT sum(total_compressed_size) FROM parquet_metadata('"+x.path("t.parquet")+"') WHERE column_id = 3") {
		t.Errorf("estimates: %v rows, %+v", table.Rows, table.Columns)
	}
}

// Each column rises over three row groups. A bound on one value must keep its group only.
func TestParquetPrunesByEveryOrderedType(t *testing.T) {
	x := newFixture(t)
	values := []string{
		"(i // 2048 * 100 - 100)::TINYINT", "(i // 2048 * 120)::UTINYINT", "(i - 3000)::SMALLINT", "(i * 10)::USMALLINT", "(i - 3000)::INTEGER",
		"(i * 690000)::UINTEGER", "i - 9007199254743000", "i::UBIGINT * 3000000000000000", "((i - 3000) / 10)::FLOAT", "(i - 3000) / 1e-17",
		"((i - 3000) / 10)::DECIMAL(5,1)", "((i - 3000) / 100)::DECIMAL(15,2)", "((i - 3000) * 1000000000000.001)::DECIMAL(38,10)",
		"DATE '1965-01-01' + i::INT", "make_timestamp(i - 3000)", "make_timestamp_ns(i - 3000)", "make_timestamptz(i * 1000001)",
		"make_timestamp_ns(i)::TIMESTAMPTZ_NS", "make_timestamp(i * 1000)::TIMESTAMP_MS", "chr((32 + i)::INT)",
	}
	x.copyTo("t.parquet", "SELECT "+strings.Join(values, ", ")+" FROM range(6144) t(i)", smallGroups)
	table := x.describe(nil)
	x.must(session.Exec(background, "SET TimeZone = 'Asia/Kolkata'"))
	defer func() { x.must(session.Exec(background, "SET TimeZone = 'UTC'")) }()
	for _, row := range []int{0, 2047, 2048, 4095, 6143} {
		texts, err := session.Query(background, fmt.Sprintf("SELECT COLUMNS(*)::VARCHAR %s LIMIT 1 OFFSET %d", x.direct("read_parquet", nil), row))
		x.must(err)
		for i, c := range table.Columns {
			text := texts[0][i].(string)
			for _, want := range []struct {
				bound  Bound
				groups int
			}{{Bound{i, &text, &text}, 1}, {Bound{i, nil, &text}, row/2048 + 1}} {
				r, err := x.stage(table, table.Scan(nil, nil, []Bound{want.bound}), 1<<40, false)
				x.must(err)
				if r.Empty() || r.pieces[0].rows != int64(2048*want.groups) {
					t.Errorf("%s up to %s leaves %s, want %d groups", c.Type, text, r.SQL(), want.groups)
				}
			}
		}
	}
}

func TestParquetKeepsWhatStatisticsDoNotRuleOut(t *testing.T) {
	for name, c := range map[string]struct {
		values, typ string
		low, high   *string
		rows        int
	}{
		"NaN is above all":        {"(1::DOUBLE), ('nan')", "DOUBLE", new("5"), nil, 2},
		"up to NaN":               {"(1::DOUBLE), ('nan')", "DOUBLE", new("5"), new("nan"), 2},
		"negative zero":           {"('-0.0'::DOUBLE)", "DOUBLE", new("0.0"), new("0.0"), 1},
		"numbers stored as text":  {"('10'), ('9'), ('100')", "HUGEINT", new("99"), new("101"), 3},
		"a cast that rounds":      {"(1.6::DOUBLE)", "INTEGER", new("2"), new("2"), 1},
		"infinity":                {"(DATE 'infinity')", "DATE", new("infinity"), nil, 1},
		"before the common era":   {"(DATE '0044-03-15 (BC)')", "DATE", new("0044-03-15 (BC)"), new("0001-01-01"), 1},
		"long strings":            {"(repeat('a', 999) || 'z')", "VARCHAR", new(strings.Repeat("a", 999) + "z"), nil, 1},
		"bytes are unsigned":      {`('\x01'::BLOB), ('\xFF')`, "BLOB", new("\xfe"), nil, 2},
		"an empty string is high": {"('a')", "VARCHAR", nil, new(""), 0},
		"only NULL":               {"(NULL::INTEGER)", "BIGINT", nil, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			x.copyTo("t.parquet", "FROM (VALUES "+c.values+") t(v)", smallGroups)
			table := x.describe(&record.Layout{Columns: declare("v", c.typ)})
			got, err := x.read(table, scanOf(table, []Bound{{0, c.low, c.high}}), 100, "SELECT count(v)::INT n FROM (%s)")
			x.must(err)
			x.equal("the scan", got, fmt.Sprint("SELECT ", c.rows, " n"))
		})
	}
}

func TestParquetFilesThatDiffer(t *testing.T) {
	x := newFixture(t)
	x.copyTo("1.parquet", "SELECT 1 a, 'x' b, {'p': 1, 'q': 2} s", smallGroups)
	x.copyTo("2.parquet", `SELECT {'q': 3, 'p': 4.0} s, 7 "B", 2.7 "A", 'more' c`, smallGroups)
	x.copyTo("3.parquet", "SELECT 1 a, 'x' b, {'p': 1, 'q': 2} s LIMIT 0", smallGroups)
	if table := x.agree(nil, x.direct("read_parquet", nil), 51); len(table.Files) != 2 {
		t.Errorf("files with rows: %v", table.Files)
	}
	x.copyTo("4.parquet", "SELECT 5 a", smallGroups)
	x.refuse(nil, 100, `4.parquet: it has no column "b"`, "union_by_name")
	union := with("union_by_name", "true")
	x.agree(union, x.direct("read_parquet", union), 51)
	x.copyTo("4.parquet", "SELECT 'five' a, 'x' b, {'p': 1, 'q': 2} s", smallGroups)
	x.refuse(nil, 100, "4.parquet: ", "five")
	x.refuse(with("file_row_number", "true"), 100, "file_row_number is not supported")
}

func TestParquetUnderDeclaredColumns(t *testing.T) {
	x := newFixture(t)
	layout := &record.Layout{Columns: declare("Big", "hugeint", "e", "ENUM('z', 'a')", "n", "STRUCT(i INTERVAL)[]", "s", "text", "later", "int")}
	const want = `SELECT 170141183460469231731687303715884105727::HUGEINT "Big", 'a'::ENUM('z', 'a') e, [{'i': INTERVAL 1 MICROSECOND}] n, 'é' s, NULL::INT later`
	got, err := result(NewReader(scanOf(x.describe(layout), nil), x.scratch).SQL())
	x.must(err)
	x.equal("no files", got, want+" LIMIT 0")
	x.copyTo("000000_0", "SELECT encode('é') s, '170141183460469231731687303715884105727' big, 'a' e, [{'i': '00:00:00.000001'}] n", smallGroups)
	x.write("000001_0", "")
	if table := x.agree(layout, want); table.Columns[0].Ranged {
		t.Errorf("a range from text: %+v", table.Columns[0])
	}
}

func TestParquetDamageNamesTheFile(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t.parquet", "SELECT hash(i) h FROM range(3000) t(i)", smallGroups)
	data, err := os.ReadFile(x.path("t.parquet"))
	x.must(err)
	x.write("u.parquet", string(data[:len(data)-1]))
	x.refuse(nil, 1000, "u.parquet: ", "cut short")
	x.write("u.parquet", "PAR1"+strings.Repeat("\xff", 40)+string(data[44:]))
	x.refuse(nil, 1000, "u.parquet: ")
}

type failingReader struct{ err error }

func (f failingReader) ReadAt([]byte, int64) (int, error) { return 0, f.err }

func TestFailedReadsAreNotTheDatasFault(t *testing.T) {
	for _, name := range []string{"t.parquet", "t.csv", "t.csv.gz", "t.json", "t.json.zst"} {
		x := newFixture(t)
		x.copyTo(name, "SELECT 1 a, 2 b", "USE_TMP_FILE false")
		table, cause := x.describe(nil), errors.New("node is down")
		file := table.Files[0]
		_, err := NewReader(scanOf(table, nil), x.scratch).Add(background, file.ID, input.File{ReaderAt: failingReader{cause}, Path: file.Path, Size: file.Size}, 0, file.Size)
		if !errors.Is(err, cause) || errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestExcerptRange(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t.parquet", "SELECT i, unhex(printf('%04x', i * 8)) AS key, [i] AS list FROM range(8192) t(i)", smallGroups)
	data, err := os.ReadFile(x.path("t.parquet"))
	x.must(err)
	for i, c := range []struct {
		low, high []byte
		from, to  int
	}{{nil, nil, 0, 8192}, {[]byte{0x40}, []byte{0x80, 0}, 2048, 6144}, {[]byte{0xc0}, nil, 6144, 8192}, {nil, []byte{0x40}, 0, 2048}, {[]byte{0xff, 0xff}, nil, 0, 0}} {
		dst := filepath.Join(x.scratch, fmt.Sprint(i))
		found, err := ExcerptRange(background, dst, bytes.NewReader(data), int64(len(data)), "key", c.low, c.high)
		x.must(err)
		if _, err := os.Stat(dst); found != (c.to > 0) || found != (err == nil) {
			t.Fatalf("%x to %x: found %v, and the file: %v", c.low, c.high, found, err)
		} else if found {
			got, err := result("FROM read_parquet('" + dst + "')")
			x.must(err)
			x.equal("the excerpt", got, fmt.Sprintf("%s WHERE i >= %d AND i < %d", x.direct("read_parquet", nil), c.from, c.to))
		}
	}
}

func TestOrdinal(t *testing.T) {
	for _, c := range []struct {
		typ, text string
		want      float64
		ok        bool
	}{
		{"DECIMAL(15,2)", "-.05", -0.05, true}, {"DOUBLE", "1e+20", 1e20, true}, {"DATE", "1969-12-31", -1, true},
		{"TIMESTAMP", "1970-01-01 00:01:00.5", 60.5, true}, {"TIMESTAMP WITH TIME ZONE", "1970-01-01 00:00:00-03:30", 12600, true},
		{"TIMESTAMP WITH TIME ZONE", "1970-01-01 00:00:00", 0, false}, {"DOUBLE", "nan", 0, false}, {"VARCHAR", "1", 0, false}, {"INTEGER[]", "1", 0, false},
	} {
		if got, ok := Ordinal(c.typ, c.text); got != c.want || ok != c.ok {
			t.Errorf("Ordinal(%s, %s) = %v, %v", c.typ, c.text, got, ok)
		}
	}
}

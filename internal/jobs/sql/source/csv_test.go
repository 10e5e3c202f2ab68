package source

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/duck"
	"github.com/fallow/fallow/internal/record"
)

func compress(codec input.Codec, content string) string {
	var b bytes.Buffer
	w := codec.NewWriter(&b)
	if _, err := w.Write([]byte(content)); errors.Join(err, w.Close()) != nil {
		panic("memory takes every write")
	}
	return b.String()
}

func TestCSVAsOneDuckDBReadsIt(t *testing.T) {
	for name, c := range map[string]struct {
		content string
		options []string
	}{
		"types":             {"i,x,d,ts,tz,b,t\n1,1.5,2024-02-29,2024-01-01 10:00:00,2024-01-01 10:00:00+02,true,10:00:00\n,,,,,,1:02:03\n", nil},
		"other dates":       {"d,ts\n31/12/2020,31/12/2020 10:00:00\n01/02/2021,01/02/2021 11:00:00\n", nil},
		"quoted rows":       {"a,b\r\n1,\"x\r\n2,y\r\n\"\"\"\r\n3,\"\n\n,\n\"\r\n4,z", nil},
		"backslashes":       {"a|b\n1|\"x\\\"\n2|\\\\\"\n3|\"y\"\n", nil},
		"single quotes":     {"a,b\n1,'x,\ny'\n2,'z'\n", nil},
		"no header":         {"x\t1\ny\t2\n", nil},
		"only a header":     {"a,b\n", nil},
		"empty":             {"", nil},
		"one column":        {"a\n\n1\n\n\n2\n", nil},
		"odd names":         {" a ,A,,\"b\"\"c\",file_index\n1,2,3,4,5\n", nil},
		"old Mac":           {"a,b\r1,\"x\ny\"\r2,z\r", nil},
		"comments":          {"# it's \"top\na,b\n1,2\n#,\"\n3,4 # end\n", []string{"comment", "'#'"}},
		"comments unasked":  {"# top\n# more\na,b\n1,2\n# middle\n3,4\n5,6\n", nil},
		"skip":              {"x,y,z\n\n1\na;b\n1;2\n", []string{"skip", "3", "sep", "';'"}},
		"long delimiter":    {"a::b\n1::\"x::\ny\"\n2::z\n", []string{"delim", "'::'"}},
		"names and types":   {"a\tb\n1\t2\n", []string{"delim", `'\t'`, "names", "['p', 'q']", "types", "{'q': 'DECIMAL(4,1)'}"}},
		"columns":           {"a,b\n1,[2]\n", []string{"columns", "{'a': 'TINYINT', 'b': 'INT[]'}"}},
		"no detection":      {"1,\"x\"\"\"\n,\n", []string{"columns", "{'a': INT, 'b': 'TEXT'}", "auto_detect", "false"}},
		"nulls":             {"A b,c\nNA,\"NA\"\n1,-\n", []string{"nullstr", "['NA', '-']", "allow_quoted_nulls", "false", "normalize_names", "true"}},
		"all text":          {"a,b\n1,\n", []string{"all_varchar", "true", "force_not_null", "['b']", "filename", "true"}},
		"formats":           {"d;x\n02.01.2020;1.000,5\n", []string{"dateformat", "'%m.%d.%Y'", "decimal_separator", "','", "thousands", "'.'"}},
		"padding":           {"a,b,c\n1,\"x\ny\"\n2,z,3\n", []string{"null_padding", "true", "parallel", "false"}},
		"errors ignored":    {"a,b\n1,\"x\"\n2\n3,\"y\"z\n4,\xff\n5,v,w\n6,u\n7,u\n", []string{"ignore_errors", "true"}},
		"not strict":        {"a,b\n1,\"x \"y\"\n\nz\"\n2,w,extra\n", []string{"strict_mode", "false", "auto_detect", "false", "columns", "{a: 'INT', b: 'TEXT'}", "header", "true"}},
		"latin-1":           {"n\xe9,b\nd\xe9j\xe0,1\n", []string{"encoding", "'latin-1'"}},
		"an unnamed column": {"id,\n1,2\n3,4\n", nil},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			x.write("t.csv", c.content)
			x.agree(with(c.options...), x.direct("read_csv", with(c.options...)), 1)
		})
	}
}

func TestRandomCSVAtAnyCut(t *testing.T) {
	x := newFixture(t)
	rapid.Check(t, func(t *rapid.T) {
		x.tester = t
		delimiter, escape := rapid.SampledFrom([]string{",", "\t", "||"}).Draw(t, "delimiter"), rapid.SampledFrom([]string{`"`, `\`}).Draw(t, "escape")
		newline := rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "newline")
		escaper := strings.NewReplacer(`"`, escape+`"`, escape, escape+escape)
		field := rapid.Custom(func(t *rapid.T) string {
			if plain := rapid.SampledFrom([]string{"quoted", "quoted", "", "x", `5"`, `a "b`, `  "`}).Draw(t, "kind"); plain != "quoted" {
				return plain
			}
			parts := rapid.SliceOfN(rapid.SampledFrom([]string{"\n", "\r\n", `"`, `\`, delimiter, "é", " "}), 0, 6).Draw(t, "parts")
			return rapid.SampledFrom([]string{"", " "}).Draw(t, "before") + `"` + escaper.Replace(strings.Join(parts, "")) + `"`
		})
		content := "a" + delimiter + "b"
		for range rapid.IntRange(0, 6).Draw(t, "rows") {
			content += newline + field.Draw(t, "a") + delimiter + field.Draw(t, "b")
		}
		x.write("t.csv", content+rapid.SampledFrom([]string{"", newline}).Draw(t, "end"))
		layout := with("delim", duck.Literal(delimiter), "escape", duck.Literal(escape), "header", "true", "auto_detect", "false", "columns", "{'a': 'TEXT', 'b': 'TEXT'}")
		table := x.describe(layout)
		got, err := x.read(table, scanOf(table, nil), rapid.Int64Range(1, 20).Draw(t, "step"), "%s")
		x.must(err)
		x.equal("the scan", got, x.direct("read_csv", layout))
	})
}

func TestCSVIsTypedByTheRowsThatDuckDBSees(t *testing.T) {
	for rows, typ := range map[int]string{20478: "DOUBLE", 20479: "BIGINT"} {
		x := newFixture(t)
		x.write("t.csv", "a,b\n"+strings.Repeat("1,x\n", rows)+"2.5,y\n"+strings.Repeat("1,x\n", 200_000))
		table := x.describe(nil)
		want, err := session.Describe(background, x.direct("read_csv", nil))
		x.must(err)
		if table.Columns[0].Type != typ || want[0].Type != typ || x.bytes.Load() > 200_000 || table.Rows < 210_000 || table.Rows > 230_000 {
			t.Errorf("%+v and %v rows from %d bytes, want %s as in %v", table.Columns, table.Rows, x.bytes.Load(), typ, want)
		}
		x.bytes.Store(0)
		f, err := x.open(background, table.Files[0])
		x.must(err)
		staged, err := NewReader(scanOf(table, nil), x.scratch).Add(background, 1, f, 500_001, 100_000)
		if err != nil || staged != 100_002 || x.bytes.Load() > 100_000+3*input.Overhang {
			t.Errorf("staged %d bytes of %d read: %v", staged, x.bytes.Load(), err)
		}
	}
}

func TestCSVRangesInAnyOrder(t *testing.T) {
	x := newFixture(t)
	x.copyTo("t.csv", `SELECT i, repeat(i || ',"x"' || chr(10), i % 5) s FROM range(3000) t(i)`, "FORMAT csv")
	table := x.describe(nil)
	f, err := x.open(background, table.Files[0])
	x.must(err)
	r := NewReader(scanOf(table, nil), x.scratch)
	const parts = 31
	for i := range int64(parts) {
		step := f.Size/parts + 1
		_, err := r.Add(background, 1, f, i*12%parts*step, step)
		x.must(err)
	}
	got, err := result("FROM (" + r.SQL() + ") ORDER BY i")
	x.must(err)
	x.equal("the scan", got, x.direct("read_csv", nil))
}

func TestSeveralCSVFiles(t *testing.T) {
	x := newFixture(t)
	x.write("k=1/0.csv", "a,b,c\n")
	x.write("k=1/1.csv", "a,b,c\n1,x,\n")
	x.write("k=2/2.csv.gz", compress(input.Gzip, "a,b,c\r\n2.5,\"y,\"\"z\",2020-01-01"))
	x.write("k=2/3.csv", "")
	x.write("k=3/4.csv.zst", compress(input.Zstd, "a;b;c\n3;w;2021-01-01\n"))
	const want = `FROM (VALUES (1::DOUBLE, 'x', NULL::DATE, 1::BIGINT), (2.5, 'y,"z', '2020-01-01', 2), (3, 'w', '2021-01-01', 3)) t(a, b, c, k)`
	table := x.agree(nil, want, 1, 4)
	if len(table.Files) != 4 || !table.Divisible(table.Files[1]) || table.Divisible(table.Files[2]) {
		t.Errorf("files: %v", table.Files)
	}
	x.write("k=3/4.csv.zst", compress(input.Zstd, "C,more,b,a\n2021-01-01,,w,3\n"))
	x.agree(with("files_to_sniff", "1", "types", "{'a': 'DOUBLE', 'c': 'DATE'}"), want, 4)
	x.write("k=3/4.csv.zst", compress(input.Zstd, "c,b,a\n2021-01-01,w,3\n"))
	x.write("k=3/5.csv", "d,a\ntrue,4\n")
	x.refuse(nil, 4, `5.csv:1: the header has no column "b"`, "union_by_name")
	x.agree(with("union_by_name", "true"), "SELECT a, b, c, d, k FROM ("+want+" UNION ALL BY NAME SELECT true d, 4 a, 3 k)", 4)
	x.write("k=3/5.csv", "4,v,2020-01-01\n")
	x.refuse(nil, 4, "5.csv", "header=false")

	x = newFixture(t)
	x.write("part-00000", "the\t12\nof\t7\n")
	x.write("part-00001", "and\t1.5\n")
	x.agree(nil, x.direct("read_csv", nil), 3)
}

func TestCSVFromSpreadsheets(t *testing.T) {
	const clean = "city,price,n\nZürich,1.5,1\n\"Köln, €\",2.25,2\nOslo,3.5,3\n"
	semicolons := "city;price;n\nZürich;1.5;1\nKöln, €;2.25;2\nOslo;3.5;3\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	unmarked, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(clean)
	western, _ := charmap.Windows1252.NewEncoder().String(clean)
	oracle := newFixture(t)
	oracle.write("t.csv", clean)
	for name, c := range map[string]struct {
		content, refusal string
		fix              []string
	}{
		"mark":            {content: "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n") + ",,\r\n"},
		"UTF-16":          {content: utf16},
		"unmarked UTF-16": {content: unmarked},
		"gzipped UTF-16":  {content: compress(input.Gzip, utf16)},
		"decimal commas":  {content: strings.ReplaceAll(semicolons, ".", ",")},
		"doubled CRs":     {content: strings.ReplaceAll(clean, "\n", "\r\r\n")},
		"sep line":        {content: "sep=;\n" + semicolons},
		"title":           {content: "Prices\n\n" + clean},
		"padded titles":   {content: "\"Prices, net\",,\nMay 2024,,\n,,\n" + clean},
		"empty rows":      {content: "\n\n" + strings.ReplaceAll(clean, "1\n", "1\r\n\n  \n") + "\n\n"},
		"Windows-1252":    {western, "t.csv:2: the text is not UTF-8", []string{"encoding", "'windows-1252'"}},
		"delimiters only": {clean + ",,\n", "t.csv:5: the row has nothing but delimiters", []string{"blank_rows", "skip"}},
		"wordy title":     {"Prices, net\n" + clean, "t.csv:2: the row has 3 fields", []string{"skip", "1"}},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			if x.write("t.csv", c.content); c.fix != nil {
				x.refuse(nil, 7, c.refusal, c.fix[0])
			}
			x.agree(with(c.fix...), oracle.direct("read_csv", nil), 7)
		})
	}
}

func TestCSVErrorsNameTheLine(t *testing.T) {
	good := "a,b\n" + strings.Repeat("1,\"x\ny\"\n\n", 3000) // 9001 lines
	few := []string{"sample_size", "100"}
	for name, c := range map[string]struct {
		file, content string
		options       []string
		want          []string
	}{
		"a value":          {"t.csv", good + "oops,z\n2,z\n", few, []string{"t.csv:9002: ", `"oops"`, "sample_size"}},
		"compressed":       {"t.csv.gz", compress(input.Gzip, good+"oops,z\n"), few, []string{"t.csv.gz:9002: ", `"oops"`}},
		"a long row":       {"t.csv", good + "1,2,3\n", few, []string{"t.csv:9002: ", "Found: 3"}},
		"an open quote":    {"t.csv", good + "1,\"2\n3,4\n", few, []string{"t.csv:9002: ", "never closed"}},
		"a stray quote":    {"t.csv", good + "1,\"2\"x\n3,4\n", few, []string{"t.csv:9002: ", "unterminated quote"}},
		"below a title":    {"t.csv", "Title\na,b\n1,2\n3,4\n5\n6,7\n", nil, []string{"t.csv:5: the row has 1 fields"}},
		"over the limit":   {"t.csv", good + "1,\"2\n" + strings.Repeat("3,4\n", 5000), []string{"sample_size", "100", "max_line_size", "9000"}, []string{"t.csv:9002: ", "max_line_size"}},
		"short, sampled":   {"t.csv", "a,b\n1,2\n\n3\n4,5\n", nil, []string{"t.csv:4: the row has 1 fields"}},
		"long, sampled":    {"t.csv", "a,b\n1,2\n3,4\n5,6,7\n", nil, []string{"t.csv:4: the row has 3 fields"}},
		"given a delim":    {"t.csv", "a,b\n1,2\n3\n4,5\n", []string{"delim", "','"}, []string{"t.csv:3: "}},
		"given columns":    {"t.csv", "a,b\n\n1,2\nx,4\n", []string{"columns", "{'a': 'INT', 'b': 'INT'}", "header", "true"}, []string{"t.csv:4: "}},
		"title or header":  {"t.csv", "Staff,\nname,city\nAda,Oslo\n", nil, []string{"t.csv:1: ", "skip"}},
		"cut short":        {"t.csv.gz", compress(input.Gzip, good)[:40], nil, []string{"t.csv.gz: it is damaged"}},
		"a workbook":       {"t.csv", "PK\x03\x04\x14\x00\x06\x00\xe9", nil, []string{"t.csv: it is not text"}},
		"an option":        {"t.csv", "a\n", []string{"store_rejects", "true"}, []string{"store_rejects is not supported"}},
		"an encoding":      {"t.csv", "a\n", []string{"encoding", "'runes'"}, []string{`"runes"`}},
		"an option's type": {"t.csv", "a\n", []string{"skip", "'few'"}, []string{"the option skip"}},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			x.write(c.file, c.content)
			x.refuse(with(c.options...), 5001, c.want...)
		})
	}
}

func TestLargeCSVIsStagedInPieces(t *testing.T) {
	x := newFixture(t)
	row := "1,\"" + strings.Repeat("2,x\n", 999) + "\"\n"
	x.write("t.csv", "a,b\n"+strings.Repeat(row, 1200)+"oops,x\n")
	layout := &record.Layout{Columns: declare("a", "int", "b", "text"), Options: options{"delim": "','", "header": "true"}}
	x.refuse(layout, 1<<40, fmt.Sprintf("t.csv:%d: ", 2+1200*1000))
	table := x.describe(layout)
	got, err := x.read(table, scanOf(table, nil, "b"), 1<<40, "SELECT count(*)::INT n, sum(length(b))::INT bytes FROM (%s)")
	x.must(err)
	x.equal("the scan", got, "SELECT 1201 n, 1200 * 3996 + 1 bytes")
}

func TestHiveText(t *testing.T) {
	x := newFixture(t)
	layout := with("delim", "chr(1)", "header", "false", "skip", "1", "nullstr", `'\N'`, "quote", "''", "null_padding", "true")
	layout.Format, layout.Columns, layout.Partitions = "csv", declare("id", "int", "name", "string", "price", "decimal(7,2)"), declare("day", "date")
	const want = `FROM (VALUES (1, '"a', 1.5::DECIMAL(7,2), DATE '2020-01-01'), (2, NULL, NULL, '2020-01-01'), (NULL, '', 3::DECIMAL(7,2), NULL)) t(id, name, price, day)`
	x.agree(layout, want+" LIMIT 0")
	x.write("day=2020-01-01/000000_0", "top\n1\x01\"a\x011.5\n2\n")
	x.write("day=__HIVE_DEFAULT_PARTITION__/000000_0", "top\n\\N\x01\x013\x01\n")
	x.agree(layout, want, 1, 2)
}

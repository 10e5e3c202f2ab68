package source

import (
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/record"
)

func TestJSONAsOneDuckDBReadsIt(t *testing.T) {
	for name, c := range map[string]struct {
		content   string
		divisible bool
		options   []string
	}{
		"lines":          {"\n{\"a\":1,\"n\":{\"l\":[1,2]}}\r\n\n{\"b\":\"x\\ny\",\"a\":2.5}", true, nil},
		"ISO dates":      {`{"d":"2020-01-02","t":"2020-01-02T03:04:05Z","u":"2020-01-02 03:04:05.678","z":"2020-01-02T03:04:05+02:00"}` + "\n", true, nil},
		"other dates":    {`{"d":"01-02-03","n":{"t":"12-31-2020 01:00:00 PM"}}` + "\n" + `{"d":"04-05-06"}`, true, nil},
		"day first":      {`{"d":"01-02-2020"}` + "\n" + `{"d":"31-12-2020"}`, true, nil},
		"given a format": {`{"d":"1/2/2020"}`, true, []string{"dateformat", "'%m/%d/%Y'", "format", "nd"}},
		"array":          {"[\n {\"a\": \"],\\\"\"},\n {\"a\": null, \"b\": [{}]}\n]\n", false, nil},
		"indented":       {"{\n \"a\": 1\n}\n{\n \"a\": 2\n}\n", false, nil},
		"scalars":        {"[1, 2, 3]", false, nil},
		"lists":          {"[1]\n[2, 3]\n", false, nil},
		"a key json":     {`{"json":{"a":1}}`, true, nil},
		"not records":    {`{"a":1}`, true, []string{"records", "false"}},
		"numbered keys":  {`{"a":1,"a_1":2}`, true, nil},
		"columns":        {`{"a":1,"b":2}` + "\n{}\n", true, []string{"columns", "{b: 'VARCHAR', c: 'INT'}"}},
		"errors ignored": {"{\"a\":1}\n{oops\n{\"a\":3}\n", true, []string{"ignore_errors", "true", "format", "'newline_delimited'"}},
		"depth":          {`{"a":{"b":1}}`, true, []string{"maximum_depth", "1"}},
		"empty":          {"", true, nil},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			x.write("t.json", c.content)
			table := x.agree(with(c.options...), x.direct("read_json", with(c.options...)), 1, 8)
			if got := table.Divisible(x.files()[0]); got != c.divisible {
				t.Errorf("divisible: %v", got)
			}
		})
	}
}

func TestSeveralJSONFiles(t *testing.T) {
	x := newFixture(t)
	x.write("part-00000", "{\"a\":1}\n{\"a\":2}\n")
	x.write("part-00001.gz", compress(input.Gzip, `{"b":"x","a":0.5}`))
	x.write("part-00002", `[{"c":true}, {"a":4}]`)
	table := x.agree(nil, x.direct("read_json", nil), 1, 4)
	got, err := x.read(table, table.Scan(nil, nil, nil), 4, "SELECT count(*)::INT n FROM (%s)")
	x.must(err)
	x.equal("counting", got, "SELECT 5 n")
	x.agree(&record.Layout{Format: "json", Columns: declare("c", "boolean")}, "SELECT c "+x.direct("read_json", nil), 4)
}

func TestLongJSONIsSampled(t *testing.T) {
	for _, content := range []string{"[" + strings.Repeat(`{"a":[1,2]},`, 60_000) + "{}]", strings.Repeat("{\n\"a\":[1,2]}", 60_000), strings.Repeat("{\"a\":[1,2]}\n", 60_000)} {
		x := newFixture(t)
		x.write("t.json", content)
		table := x.describe(with("sample_size", "100"))
		if table.Columns[0].Type != "BIGINT[]" || table.Rows < 59_000 || table.Rows > 61_000 || x.bytes.Load() > 300_000 {
			t.Errorf("%+v and %v rows from %d bytes", table.Columns, table.Rows, x.bytes.Load())
		}
	}
}

func TestJSONErrorsNameTheLine(t *testing.T) {
	lines, elements := strings.Repeat("{\"a\":1}\n\n", 5000), "[\n"+strings.Repeat("{\"a\":\n1},\n", 5000)
	for name, c := range map[string]struct{ content, want string }{
		"malformed":            {lines + "{\"a\":x}\n{}\n", "t.json:10001: Malformed JSON"},
		"of another type":      {lines + "{\"a\":\"x\"}\n", "t.json:10001: JSON transform error"},
		"in the sample":        {"{\"a\":1}\n\n{\"a\":x}\n", "t.json:3: Malformed JSON"},
		"in an array":          {elements + "{\"a\":x}]", "t.json:10002: Malformed JSON"},
		"typed in an array":    {elements + "{\"a\":\"x\"}]", "t.json:10002: JSON transform error"},
		"first of an array":    {"[\n\n{\"a\":x}]", "t.json:3: Malformed JSON"},
		"on the first line":    {"\n{\"a\":x}\n{\"a\":1}\n", "t.json:2: Malformed JSON"},
		"keys alike":           {`{"a":1,"A":2}`, "only in case"},
		"dates in two formats": {`{"d":"31-12-2020","e":"12-31-2020"}`, "dateformat"},
	} {
		t.Run(name, func(t *testing.T) {
			x := newFixture(t)
			x.write("t.json", c.content)
			x.refuse(with("sample_size", "10"), 7001, c.want)
		})
	}
}

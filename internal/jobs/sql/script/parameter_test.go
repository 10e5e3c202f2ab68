package script

import (
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/glob"
)

func sourcesOf(t *testing.T, sql string, values map[string]string, expand func(string) string) string {
	t.Helper()
	statements, err := statementsOf(sql, values, expand)
	if err != nil {
		t.Fatal(err)
	}
	var sources []string
	for _, s := range statements {
		sources = append(sources, s.Source().String())
	}
	return strings.Join(sources, "; ")
}

func TestParameters(t *testing.T) {
	got := sourcesOf(t, "\ufeffJOB j PARAMETERS (Day = DATE '2030-01-31', n = -1, s = 'old');;\n"+
		"select $DAY, 1-$n, $s, '$s ${s}', ? -- $x\n;select ?, $1 from '/a/${day}/${hivevar:s}', '${dir}/b'",
		map[string]string{"S": "'it''s'", "1": "CAST(NULL AS INT)", "2": "'2'::BIGINT", "dir": "'/d'", "scheduled": "'x'"}, nil)
	want := "select CAST('2030-01-31' AS DATE), 1- (-1), 'it''s', '$s ${s}', CAST(NULL AS INT); " +
		"select CAST('2' AS BIGINT), CAST(NULL AS INT) from '/a/2030-01-31/it''s', '/d/b'"
	if got != want {
		t.Errorf(" got %s\nwant %s", got, want)
	}
}

func TestBadValues(t *testing.T) {
	for want, values := range map[string]map[string]string{
		`parameter "b" is given, but`: {"a": "1", "b": "2"},
		"is given twice":              {"a": "1", "A": "2"},
		"is not a constant":           {"a": "1 + 1"},
		"would lead out of a folder":  {"a": "'x/../../y'"},
		"q.sql:1:6: ${a} is NULL":     {"a": "NULL"},
	} {
		if _, err := statementsOf("from '/${a}'", values, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v gave %v, want %s", values, err, want)
		}
	}
}

func TestUnused(t *testing.T) {
	s, err := Parse("", []byte("select $a, '$b' from '/${c}'"))
	if got := s.Unused(map[string]string{"A": "1", "B": "1", "c": "1"}); err != nil || !slices.Equal(got, []string{"b"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

// Each + marks a path, and each - another string.
func TestOnlyPathsExpand(t *testing.T) {
	for _, sql := range []string{
		"select '/-', '/-' from '/+' a, t join '/+' on x like '/-' and y in ('/-', '/-'), s: '/+' where z = '/-' order by '/-', '/-'",
		"from ('/+' join '/+' using (a)), (select '/-', '/-' from '/+'), (values ('/-'), ('/-')), f('/-', '/-') with ordinality, '/+'",
		"from read_csv('/+', nullstr = '/-', names = ['/-', '/-']), READ_PARQUET(['/+', '/+'], '/-')",
		"select trim('/-' from '/-'), a is not distinct from '/-', '/-', t.from, '/-', b similar to '/-'",
		"select distinct from '/+'",
		"copy (select a similar to '/-') to '/+' (nullstr '/-')",
		"copy '/+' to '/+'; copy t from '/+' (null '/-', quote '/-'); describe '/+'; set a to '/-'",
		"create table t (a int comment '/-') location '/+'",
		"pivot '/+' on a in ('/-'), '/-'",
	} {
		got := sourcesOf(t, sql, nil, func(path string) string { return path + "!" })
		if want := strings.ReplaceAll(sql, "+", "+!"); got != want {
			t.Errorf(" got %s\nwant %s", got, want)
		}
	}
}

func TestConstant(t *testing.T) {
	for typ, want := range map[string]string{"": "'a''b'", "DECIMAL(9, 2)[]": "CAST('a''b' AS DECIMAL(9, 2)[])"} {
		if got, err := Constant(new("a'b"), typ); got != want || err != nil {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
	}
	for _, typ := range []string{"INT), (1", "INT --", "INT; x", "DECIMAL((SELECT 1))", "INT, x", "INT(", "1"} {
		if got, err := Constant(nil, typ); err == nil {
			t.Errorf("got %s", got)
		}
	}
	if got, err := Constant(new("a\x00"), ""); err == nil {
		t.Errorf("got %q", got)
	}
}

func FuzzValuesStayData(f *testing.F) {
	for _, seed := range []string{"", "'; drop table t; --", `\`, `\' x`, "$a ${a} ?", "*/\n\u00a0"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		constant, err := Constant(&value, "")
		if err != nil || climbs(value) > 0 {
			t.Skip()
		}
		values := map[string]string{"a": constant, "1": constant}
		tokens, err := NewText("", sourcesOf(t, "create table t comment $a location '/${a}' as select e?'x' from '/${a}'", values, nil)).Tokens()
		var got []string
		for _, token := range tokens {
			got = append(got, token.Value)
		}
		if want := []string{"create", "table", "t", "comment", value, "location", "/" + glob.Escape(value), "as", "select", "e", value, "x", "from", "/" + glob.Escape(value)}; err != nil || !slices.Equal(got, want) {
			t.Errorf("got %q, %v", got, err)
		}
	})
}

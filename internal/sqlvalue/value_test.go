package sqlvalue

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

func of(typ, text string) Value { return Value{Kind: KindOf(typ), Text: text} }

func nested(json string) Value { return Value{Kind: Nested, Text: "text", nested: json} }

var null = Value{Kind: Integer, Null: true}

func TestRead(t *testing.T) {
	r := NewRow([]*wire.AnswerColumn{{Type: "VARCHAR"}, {Type: "INTEGER[]", Nested: true}, {Type: "INTEGER"}})
	for _, c := range [][2]string{
		{`{"r":["a,]}","[1, 2]","[1,2]","3"]}` + "\n", `"a,]}" [1,2] 3`},
		{`{"r":["\"\u00e9\n","[]",[ ],null]}`, `"\"é\n" [] null`},
		{`{"r":["null",null,null,"4"]}`, `"null" null 4`},
		{`{"r": [null, null, null, "5"]}`, `null null 5`},
	} {
		err := r.Read(c[0])
		if got := fmt.Sprintf("%s %s %s", r.Values[0].JSON(), r.Values[1].JSON(), r.Values[2].JSON()); err != nil || got != c[1] {
			t.Errorf("%s gave %s, %v", c[0], got, err)
		}
	}
	for _, line := range []string{"\n", `{"r":["a","b","c"]}`, `{"r":["a","b","c","d`, `{"r":["a","b","c","d"]`} {
		if r.Read(line) == nil {
			t.Errorf("%q passed for a row", line)
		}
	}
}

func TestJSON(t *testing.T) {
	for v, want := range map[Value]string{
		of("DECIMAL(3,3)", "-.500"):                        "-0.500",
		of("HUGEINT", "170141183460469231731687303715"):    "170141183460469231731687303715",
		of("DOUBLE", "1e+100"):                             "1e+100",
		of("DOUBLE", "-nan"):                               `"NaN"`,
		of("FLOAT", "-inf"):                                `"-Infinity"`,
		of("VARCHAR", "<\t"):                               `"<\t"`,
		of("DECIMAL(3,3)[]", "[.5]"):                       `"[.5]"`,
		of("JSON", "{\n\"a\": [1, ],}"):                    `{"a":[1]}`,
		nested(`{"NaN\",]":[NaN,Infinity,-Infinity,1.5]}`): `{"NaN\",]":["NaN","Infinity","-Infinity",1.5]}`,
	} {
		if got := string(v.JSON()); got != want {
			t.Errorf("%+v gave %s, want %s", v, got, want)
		}
	}
}

func TestScan(t *testing.T) {
	huge := new(big.Int).Lsh(big.NewInt(1), 100)
	for _, c := range []struct {
		v    Value
		want any
	}{
		{of("DATE", "2030-01-02"), "2030-01-02"},
		{of("BOOLEAN", "true"), true},
		{of("HUGEINT", "-128"), int8(-128)},
		{of("DECIMAL(4,2)", "5.00"), uint(5)},
		{of("DECIMAL(3,3)", ".500"), 0.5},
		{of("FLOAT", "-inf"), float32(math.Inf(-1))},
		{of("HUGEINT", huge.String()), huge},
		{of("DECIMAL(3,2)", "1.25"), big.NewRat(5, 4)},
		{of("BLOB", `\x00a\x5C\x22\xFF`), []byte("\x00a\\\"\xff")},
		{of("DATE", "0044-03-15 (BC)"), time.Date(-43, 3, 15, 0, 0, 0, 0, time.UTC)},
		{of("TIMESTAMP_NS", "12345-01-02 03:04:05.123456789"), time.Date(12345, 1, 2, 3, 4, 5, 123456789, time.UTC)},
		{of("TIMESTAMPTZ", "2032-02-29 03:04:05+00"), time.Date(2032, 2, 29, 3, 4, 5, 0, time.UTC)},
		{of("TIMESTAMPTZ", "2030-01-02 03:04:05.6+05:30"), time.Date(2030, 1, 2, 3, 4, 5, 6e8, time.FixedZone("", 330*60))},
		{of("INTERVAL", "2 days -100:00:00.000005"), -52*time.Hour - 5*time.Microsecond},
		{of("INTERVAL", "1 day"), 24 * time.Hour},
		{of("VARCHAR", "127.0.0.1"), netip.MustParseAddr("127.0.0.1")},
		{of("DOUBLE", "1.0"), sql.NullString{String: "1.0", Valid: true}},
		{of("HUGEINT", "7"), sql.NullInt32{Int32: 7, Valid: true}},
		{of("INTEGER", "7"), new(7)},
		{nested(`[{"a":1}]`), []struct{ A int }{{1}}},
		{nested(`[1, 2]`), json.RawMessage("[1,2]")},
		{null, (*int)(nil)},
		{null, []byte(nil)},
		{null, sql.NullTime{}},
	} {
		dest := reflect.New(reflect.TypeOf(c.want))
		if err := c.v.Scan(dest.Interface()); err != nil || !reflect.DeepEqual(dest.Elem().Interface(), c.want) {
			t.Errorf("%+v gave %v, %v; want %v", c.v, dest.Elem(), err, c.want)
		}
	}
	for v, want := range map[Value]any{
		null: nil, of("INTEGER", "1"): int64(1), of("HUGEINT", "1"): big.NewInt(1), of("DECIMAL(3,2)", "1.10"): "1.10",
		of("DATE", "infinity"): "infinity", of("DOUBLE", "0.1"): 0.1, nested("[1]"): []any{json.Number("1")},
	} {
		var got any = "old"
		if err := v.Scan(&got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%+v gave %#v, %v", v, got, err)
		}
	}
}

func TestScanLosesNothing(t *testing.T) {
	for _, c := range []struct {
		v    Value
		dest any
		want string
	}{
		{null, new(int), "int cannot hold NULL"},
		{of("INTEGER", "128"), new(int8), `int8 cannot hold "128": value out of range`},
		{of("DOUBLE", "1.5"), new(big.Int), "cannot hold"},
		{of("DOUBLE", "1.0e+30"), new(int), "cannot hold"},
		{of("DATE", "infinity"), new(time.Time), "no finite date"},
		{of("INTERVAL", "1 month"), new(time.Duration), "months have no fixed length"},
		{of("INTERVAL", "999999 days"), new(time.Duration), "out of range"},
		{of("INTEGER", "1"), new([]int), "only nested values"},
		{of("INTEGER", "1"), 1, "no pointer"},
	} {
		if err := c.v.Scan(c.dest); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v into %T gave %v, want %s", c.v, c.dest, err, c.want)
		}
	}
}

func TestParameters(t *testing.T) {
	for want, value := range map[string]any{
		"<nil>":                                  (*big.Int)(nil),
		"x":                                      new("x"),
		"INTEGER 5":                              int64(5),
		"BIGINT 2147483648":                      1 << 31,
		"HUGEINT 18446744073709551615":           uint64(math.MaxUint64),
		"DOUBLE +Inf":                            math.Inf(1),
		"BOOLEAN true":                           sql.NullBool{Bool: true, Valid: true},
		`BLOB \x00\x27`:                          []byte("\x00'"),
		"INTERVAL -1500 microseconds":            -1500 * time.Microsecond,
		"TIMESTAMPTZ 2030-01-02 02:04:05.006+00": time.Date(2030, 1, 2, 3, 4, 5, 6e6, time.FixedZone("", 3600)),
		`VARCHAR[] ["a\"\\", NULL, "NULL"]`:      []any{`a"\`, nil, "NULL"},
		`BIGINT[] ["1", "4294967296"]`:           []int{1, 1 << 32},
		"DOUBLE[] []":                            []float64{},
	} {
		all, err := Parameters(map[string]any{"p": value})
		if err != nil {
			t.Fatal(err)
		}
		got := "<nil>"
		if p := all["p"]; p.Text != nil {
			got = strings.TrimSpace(p.Type + " " + *p.Text)
		}
		if got != want {
			t.Errorf("%#v gave %s, want %s", value, got, want)
		}
	}
	for _, value := range []any{struct{}{}, "\xff", []any{1, "a"}, [][]int{{1}}} {
		if _, err := Parameters(map[string]any{"p": value}); err == nil || !strings.HasPrefix(err.Error(), `parameter "p": `) {
			t.Errorf("%#v gave %v", value, err)
		}
	}
}

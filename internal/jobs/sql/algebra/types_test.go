package algebra

import (
	"errors"
	"testing"
)

func TestStored(t *testing.T) {
	for typ, want := range map[string]string{
		"DECIMAL(38, 6)":                   "DECIMAL(38, 6)",
		"TIMESTAMP WITH TIME ZONE[]":       "TIMESTAMP WITH TIME ZONE[]",
		"STRUCT(hugeint INTEGER)":          "STRUCT(hugeint INTEGER)",
		"TIME WITH TIME ZONE":              "VARCHAR",
		"ENUM('a)', 'b, c')[]":             "VARCHAR[]",
		`"NULL"`:                           "BOOLEAN",
		"INTEGER[3][]":                     "INTEGER[][]",
		"MAP(HUGEINT, TIMESTAMP_S[2])":     "MAP(VARCHAR, TIMESTAMP[])",
		`STRUCT("a b" INTERVAL, c DOUBLE)`: `STRUCT("a b" VARCHAR, c DOUBLE)`,
		"TUPLE(INTEGER, BIT)":              "STRUCT(f0 INTEGER, f1 VARCHAR)",
		"STRUCT":                           "",
		"STRUCT(a VARIANT)[]":              "",
		"UNION(a INTEGER)":                 "",
		"VARCHAR COLLATE nocase":           "",
	} {
		got, err := Stored(typ)
		if _, unsupported := errors.AsType[Unsupported](err); got != want || unsupported != (want == "") {
			t.Errorf("Stored(%s) = %q, %v; want %q", typ, got, err, want)
		}
	}
}

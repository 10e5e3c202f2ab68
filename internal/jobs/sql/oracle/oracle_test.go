package oracle

import (
	"strings"
	"testing"
)

func TestCompareSeesEveryKindOfDifference(t *testing.T) {
	o, err := Open(t.Context(), t.TempDir(), 1, 64<<20)
	if err != nil {
		t.Fatal(err)
	}
	defer o.Close()
	ask := func(query string) Answer {
		a, err := o.Ask(t.Context(), query)
		if err != nil {
			t.Fatal(err)
		}
		return a
	}
	of := func(rows, order string) string {
		return "SELECT k, s, x::DOUBLE x FROM (VALUES " + rows + ") t(k, s, x) " + order
	}
	query := of("(1, 'a', 0.3), (1, NULL, 0.5), (2, 'c', 0.7)", "ORDER BY k")
	want := ask(query)
	order, err := o.OrderOf(t.Context(), query, want)
	if err != nil {
		t.Fatal(err)
	}
	for rows, complaint := range map[string]string{
		"(1, NULL, 0.5), (1, 'a', 0.3000000000001), (2, 'c', 0.7)": "",
		"(2, 'c', 0.7), (1, 'a', 0.3), (1, NULL, 0.5)":             "in their order",
		"(1, 'a', 0.3), (1, 'NULL', 0.5), (2, 'c', 0.7)":           "should be",
		"(1, 'a', 0.30001), (1, NULL, 0.5), (2, 'c', 0.7)":         "should be",
		"(1, 'a', 0.5), (1, NULL, 0.3), (2, 'c', 0.7)":             "should be",
		"(1, 'a', 0.3), (2, 'c', 0.7)":                             "2 rows",
		"(1::BIGINT, 'a', 0.3), (1, NULL, 0.5), (2, 'c', 0.7)":     "columns",
	} {
		if err := Compare(ask(of(rows, "")), want, order); (err == nil) != (complaint == "") || err != nil && !strings.Contains(err.Error(), complaint) {
			t.Errorf("%s: got %v, want %q", rows, err, complaint)
		}
	}
}

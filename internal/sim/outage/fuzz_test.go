package outage

import (
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

func FuzzReadLog(f *testing.F) {
	f.Add("time,server,tenant\n2030-01-02 03:04,a,web\n2030-02-02 03:04,b,web\n")
	f.Add("time;node\n1700000000;a\n1700000600;a\n")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := ReadLog(strings.NewReader(text), "f", historyfile.Options{})
		if err == nil && l.Servers() == 0 || err != nil && !strings.HasPrefix(err.Error(), "f") {
			t.Fatalf("got %+v and error %v", l, err)
		}
	})
}

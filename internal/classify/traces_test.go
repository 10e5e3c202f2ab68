package classify

import (
	"encoding/csv"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/historyfile"
)

// openTrace opens a public trace, which is kept beside the repository.
func openTrace(t testing.TB, name string) *os.File {
	t.Helper()
	f, err := os.Open(filepath.Join("../../../shared/traces", name))
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func readTrace(t testing.TB, name string) []tenancy.Series {
	t.Helper()
	f, err := historyfile.Read(openTrace(t, name), name, historyfile.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return f.Series
}

// The labels are the periods that the Crane authors' tests expect.
func TestAgreesWithCraneLabels(t *testing.T) {
	labels, err := csv.NewReader(openTrace(t, "crane-labels.csv")).ReadAll()
	if err != nil {
		t.Fatal(err)
	}
	periodic := map[string]bool{}
	for _, row := range labels[1:] {
		periodic[row[0]] = row[1] != "none"
	}
	agreed := 0
	for _, p := range Classify(readTrace(t, "crane.csv.gz")).Profiles {
		if periodic[p.Tenant] == (p.Pattern == Periodic) {
			agreed++
		} else {
			t.Logf("differs from its label: %+v", p)
		}
	}
	if agreed < 8 {
		t.Errorf("%d of 9 agree; want at least 8", agreed)
	}
}

func TestTheServersGridChangesNothing(t *testing.T) {
	series := readTrace(t, "google-2011.csv.gz")
	want := Classify(series)
	for _, s := range series {
		for i := range s.Samples {
			s.Samples[i].Time -= s.Samples[i].Time % int64(tenancy.Step/time.Second)
		}
	}
	for i, p := range Classify(series).Profiles {
		if !reflect.DeepEqual(p, want.Profiles[i]) {
			t.Errorf("got %+v; want %+v", p, want.Profiles[i])
		}
	}
}

func BenchmarkReadAndClassifyBitbrains(b *testing.B) {
	for b.Loop() {
		Classify(readTrace(b, "bitbrains-2013.csv.gz"))
	}
}

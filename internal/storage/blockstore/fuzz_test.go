package blockstore

import (
	"strings"
	"testing"
)

func FuzzNames(f *testing.F) {
	for _, name := range []string{"7_3_100_0000beef", "7_3_100_0000beef.damaged", "07_3_1_0", "7.tmp"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		id, e, replica := parseFileName(name)
		if replica && (e.length < 0 || e.length > MaxLength || fileName(id, e) != name || e.damaged != strings.HasSuffix(name, damagedSuffix)) {
			t.Fatalf("%q is block %d, %+v", name, id, e)
		}
		if _, temporary := parseTempName(name); temporary && (replica || !strings.HasSuffix(name, tempSuffix)) {
			t.Fatalf("%q would be deleted", name)
		}
	})
}

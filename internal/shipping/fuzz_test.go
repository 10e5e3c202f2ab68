package shipping

import (
	"path"
	"testing"
)

func FuzzParse(f *testing.F) {
	for _, s := range []string{"a.py", "fallow:/m/a.bin#model", "../x#..", "dir/", "/#a"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		e, err := Parse(s)
		if err == nil && (path.Dir(path.Join("/task", e.Name)) != "/task" || path.Base(e.Name) != e.Name || !e.Local && !path.IsAbs(e.Path)) {
			t.Fatalf("%q gave %+v", s, e)
		}
	})
}

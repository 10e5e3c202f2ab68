package campaign

import (
	"errors"
	"io/fs"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

func TestModel(t *testing.T) {
	mkdir := func(o outcome, at int64) call { return call{Op: "mkdir", Mode: 7, Outcome: o, Start: at, End: at + 5} }
	list := func(seen entries, at int64) call {
		return call{Op: "list", Seen: seen, Outcome: done, Start: at, End: at + 1}
	}
	rename := call{Op: "rename", To: 1, Outcome: done, Start: 10, End: 15}
	for name, tc := range map[string]struct {
		calls []call
		want  porcupine.CheckResult
	}{
		"a read during a write":     {[]call{mkdir(done, 0), list(entries{}, 1), list(entries{7}, 3)}, porcupine.Ok},
		"a stale read":              {[]call{mkdir(done, 0), list(entries{}, 10)}, porcupine.Illegal},
		"a retry that meets itself": {[]call{mkdir(exists, 0)}, porcupine.Illegal},
		"two winners":               {[]call{mkdir(done, 0), mkdir(done, 1)}, porcupine.Illegal},
		"half a rename":             {[]call{mkdir(done, 0), rename, list(entries{7, 7}, 11)}, porcupine.Illegal},
		"unknown, and never":        {[]call{mkdir(unknown, 0), list(entries{}, 10)}, porcupine.Ok},
		"unknown, and late":         {[]call{mkdir(unknown, 0), list(entries{}, 10), list(entries{7}, 20)}, porcupine.Ok},
		"unknown, and undone":       {[]call{mkdir(unknown, 0), list(entries{7}, 10), list(entries{}, 20)}, porcupine.Illegal},
		"unknown, and twice":        {[]call{mkdir(unknown, 0), rename, list(entries{7, 7}, 20)}, porcupine.Illegal},
	} {
		if got, _ := linearize(tc.calls); got != tc.want {
			t.Errorf("%s is %s, want %s", name, got, tc.want)
		}
	}
}

func TestFileCheck(t *testing.T) {
	f := file{Origin: "a", Names: []string{"a", "b"}, Former: []string{"old"}, Acked: 10, Written: 20}
	good := content("a", 0, 10)
	for name, tc := range map[string]struct {
		files map[string][]byte
		want  error
	}{
		"as acknowledged":   {map[string][]byte{"a": good}, nil},
		"as written":        {map[string][]byte{"b": content("a", 0, 20)}, nil},
		"short":             {map[string][]byte{"a": good[:9]}, errWrong},
		"long":              {map[string][]byte{"a": content("a", 0, 21)}, errWrong},
		"another's":         {map[string][]byte{"a": content("b", 0, 10)}, errWrong},
		"gone":              {nil, errWrong},
		"under both names":  {map[string][]byte{"a": good, "b": good}, errWrong},
		"under an old name": {map[string][]byte{"a": good, "old": good}, errWrong},
	} {
		err := f.check(func(name string) ([]byte, error) {
			if data, ok := tc.files[name]; ok {
				return data, nil
			}
			return nil, fs.ErrNotExist
		})
		if !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", name, err, tc.want)
		}
	}
}

func TestRecordCheck(t *testing.T) {
	a, b := &recordWriter{Name: "a", Acked: 2, Written: 3}, &recordWriter{Name: "b", Acked: 1, Written: 1}
	a0, a1, a2, b0 := a.record(0), a.record(1), a.record(2), b.record(0)
	for name, tc := range map[string]struct {
		records [][]byte
		good    bool
	}{
		"as acknowledged": {[][]byte{a0, b0, a1}, true},
		"as written":      {[][]byte{b0, a0, a1, a2}, true},
		"lost":            {[][]byte{a0, b0}, false},
		"twice":           {[][]byte{a0, a1, a1, b0}, false},
		"out of turn":     {[][]byte{a1, a0, b0}, false},
		"torn":            {[][]byte{a0, a1, b0, a2[:5]}, false},
		"never written":   {[][]byte{a0, a1, b0, b.record(1)}, false},
	} {
		if _, err := checkRecords(slices.Concat(tc.records...), []*recordWriter{a, b}); (err == nil) != tc.good {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestPlan(t *testing.T) {
	draw := func(seed uint64) (faults []fault) {
		for _, r := range plan(seed, 400, 20*time.Second, true) {
			faults = append(faults, r.faults()...)
		}
		return faults
	}
	faults := draw(1)
	if !reflect.DeepEqual(faults, draw(1)) || reflect.DeepEqual(faults, draw(2)) {
		t.Error("the faults do not follow from the seed")
	}
	for _, k := range allKinds {
		if !slices.ContainsFunc(faults, func(f fault) bool { return f.kind == k }) {
			t.Errorf("%q is never dealt", k.name)
		}
	}
}

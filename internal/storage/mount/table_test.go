package mount

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/record"
)

// tableOf reads mounts such as "/a=east", "/b=main,east", "/c=root:east", "/d=/a" and
// "/e=east?", the last of which is a rename's.
func tableOf(mounts string) *Table {
	d := New(nil).Draft(time.Time{})
	_, _ = d.Found("east", "e"), d.Found("west", "w")
	for m := range strings.FieldsSeq(mounts) {
		d.Mounts = append(d.Mounts, mountOf(m))
	}
	t, _ := d.Table()
	return t
}

func mountOf(text string) *record.Mount {
	p, what, _ := strings.Cut(text, "=")
	m := &record.Mount{Path: p}
	if name, ok := strings.CutPrefix(what, "root:"); ok {
		m.RootOf = name
	} else if strings.HasPrefix(what, "/") {
		m.Alias = what
	} else if name, ok := strings.CutSuffix(what, "?"); ok {
		m.Subclusters, m.Origin = []string{name}, record.Mount_RENAME
	} else {
		m.Subclusters = strings.Split(what, ",")
	}
	return m
}

func TestResolve(t *testing.T) {
	table := tableOf("/a=east /a-b=west /a/x/y=main /a/link=/a-b/in /root=root:west /link=/a")
	for p, want := range map[string]Place{
		"/":             {Main, "/", false},
		"/ab":           {Main, "/ab", false},
		"/a":            {"east", "/a", false},
		"/a/x":          {"east", "/a/x", false},
		"/a/x/y/z":      {Main, "/a/x/y/z", false},
		"/link/x/y":     {Main, "/a/x/y", false},
		"/link/link/f":  {"west", "/a-b/in/f", false},
		"/root":         {"west", "/", true},
		"/root/a":       {"west", "/a", true},
		"/link/../etc":  {"east", "/a/../etc", false}, // for the subcluster to refuse
		"no/such/thing": {Main, "no/such/thing", false},
	} {
		if got := table.Resolve(p); got != want {
			t.Errorf("%s leads to %v, want %v", p, got, want)
		}
	}
	if got := table.ResolveName("/link/link"); got.Path != "/a/link" {
		t.Errorf("the name of an alias under an alias is at %v", got)
	}
	if got := table.Beneath("/a"); len(got) != 2 {
		t.Errorf("beneath /a are %v", got)
	}
}

func TestMountsThatAreRefused(t *testing.T) {
	table := tableOf("/a=east /a/link=/b/in /c/d=west /root=root:west /spread=main,east")
	for text, want := range map[string]string{
		"/new=east":          "",
		"/c=east":            "",
		"/spread/name=west":  "",
		"/also=/a":           "",
		"/new=north":         `there is no subcluster "north"; there are only: main, east, west`,
		"/new=root:north":    `there is no subcluster "north"`,
		"/new=east,east":     "named twice",
		"/=east":             "the root folder is always in the subcluster main",
		"/.fallow/x=east":    "is Fallow's own",
		"/x/../y=east":       "not a clean, absolute path",
		"/a=west":            "is a mount point already",
		"/a/link/x=west":     "lies under the alias /a/link; name it as /b/in/x",
		"/root/x=east":       "shows the subcluster west just as it is",
		"/c=/a":              "would hide the one at /c/d",
		"/b=root:east":       "would hide what the alias /a/link stands for",
		"/self=/self":        "would make a loop",
		"/x/y=/x":            "would make a loop",
		"/x=/x/y":            "would make a loop",
		"/x=/":               "would make a loop",
		"/b/in/back=/a":      "would make a loop, by way of /b/in",
		"/x=/a/link/sub":     "name it as /b/in/sub",
		"/x=/root/something": "is itself reached through",
	} {
		m := mountOf(text)
		err := table.Plan(&record.Operation{Kind: record.Operation_MOUNT, Paths: []string{m.Path}, Mount: m})
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}

// No aliases that are accepted one by one make a tree without end.
func TestAliasesNeverLoop(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, paths := tableOf(""), rapid.StringMatching(`(/[abc]){1,3}`)
		for range 8 {
			m := &record.Mount{Path: paths.Draw(t, "path"), Alias: paths.Draw(t, "target")}
			table = switched(table, &record.Operation{Kind: record.Operation_MOUNT, Paths: []string{m.Path}, Mount: m})
		}
		var descend func(p string, hops int)
		descend = func(p string, hops int) {
			if hops > len(table.Mounts) || table.Resolve(p).Path != p {
				t.Fatalf("%v has a loop, or an alias of an alias, at %s", table.Mounts, p)
			}
			for _, m := range table.Beneath(p) {
				descend(m.Alias, hops+1)
			}
		}
		descend("/", 0)
	})
}

// switched returns the table after op, or before it if that is refused.
func switched(t *Table, op *record.Operation) *Table {
	d := t.Draft(time.Time{})
	if t.Plan(op) != nil {
		return t
	}
	op, _ = d.Log(op)
	_ = d.Switch(op, nil)
	d.End(op.Id, nil)
	next, _ := d.Table()
	return next
}

func TestOperationsChangeTheMounts(t *testing.T) {
	rename := func(from, to string) *record.Operation {
		return &record.Operation{Kind: record.Operation_RENAME, Paths: []string{from, to}}
	}
	for _, c := range []struct {
		before string
		op     *record.Operation
		after  string
	}{
		{"/a=east", rename("/a/f", "/f"), "/a=east /f=east?"},
		{"/a=east /f=east?", rename("/f", "/a/g"), "/a=east"},
		{"/a=east /d/f=east? /d/g=west?", rename("/d", "/a/d"), "/a=east /a/d=main? /a/d/f=east? /a/d/g=west?"},
		{"/a=east /a/d=main? /a/d/f=east?", NewMove("/a/d", "east", record.Mount_RENAME), "/a=east"},
		{"/a=east", NewMove("/a", Main, record.Mount_REBALANCER), "/a=main"},
		{"/d/f=east?", &record.Operation{Kind: record.Operation_REMOVE, Paths: []string{"/d"}}, ""},
		{"/d/f=east", &record.Operation{Kind: record.Operation_REMOVE, Paths: []string{"/d"}}, "/d/f=east"},
	} {
		got, want := switched(tableOf(c.before), c.op).Mounts, tableOf(c.after).Mounts
		if !slices.EqualFunc(got, want, func(a, b *record.Mount) bool {
			return a.Path == b.Path && a.Origin == b.Origin && slices.Equal(a.Subclusters, b.Subclusters)
		}) {
			t.Errorf("%q after %v has %v, want %q", c.before, c.op, got, c.after)
		}
	}
}

func TestAPlanThatBreaksLeavesNoMounts(t *testing.T) {
	stay := &record.Mount{Path: "/a/stays", Subclusters: []string{Main}, Origin: record.Mount_REBALANCER}
	d := tableOf("").Draft(time.Time{})
	d.Mounts = append(d.Mounts, stay)
	var ids []uint64
	for _, p := range []string{"/first", "/second", "/a"} {
		op, _ := d.Log(NewMove(p, "east", record.Mount_REBALANCER))
		ids = append(ids, op.Id)
	}
	if d.End(ids[0], nil); len(d.Mounts) != 1 {
		t.Fatal("a folder that is to stay behind has lost its mount too early")
	}
	if d.End(ids[1], errors.New("no")); len(d.Operations)+len(d.Mounts) > 0 || d.Past[2].Step != record.Operation_UNDONE {
		t.Errorf("what is left is %v", d.Federation)
	}
}

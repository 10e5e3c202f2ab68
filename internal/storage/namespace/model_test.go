package namespace

import (
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

var (
	alice = auth.Identity{Name: "alice", Groups: []string{"staff"}}
	bob   = auth.Identity{Name: "bob", Groups: []string{"staff"}}
	carol = auth.Identity{Name: "carol"}
)

type node struct {
	dir          bool
	mode         uint32
	owner, group string
	space        int64  // of a file
	limit        usage  // of a folder
	note         string // an extended attribute
}

// A model is a tree as a map from paths.
type model map[string]node

// A verdict collects every reason to refuse who's call. Any of them will do.
type verdict struct {
	model
	who     auth.Identity
	reasons []error
}

func (v *verdict) refuse(when bool, reason error) {
	if when {
		v.reasons = append(v.reasons, reason)
	}
}

func (v *verdict) need(p string, bits uint32) {
	n := v.model[p]
	switch {
	case v.who.Name == n.owner:
		bits <<= 6
	case v.who.Name == n.group || slices.Contains(v.who.Groups, n.group):
		bits <<= 3
	}
	v.refuse(!v.who.Admin && n.mode&bits != bits, fs.ErrPermission)
}

// reach checks the way to p, and returns the last folder on it that exists.
func (v *verdict) reach(p string) (last string) {
	for p != "/" {
		p = path.Dir(p)
		if n, ok := v.model[p]; ok {
			v.refuse(!n.dir, fault.ErrNotDir)
			v.need(p, 1)
			last = max(last, p)
		}
	}
	return last
}

func (v *verdict) find(p string) node {
	v.reach(p)
	n, ok := v.model[p]
	v.refuse(!ok, fs.ErrNotExist)
	return n
}

func (v *verdict) unlink(p string) {
	dir := v.model[path.Dir(p)]
	v.need(path.Dir(p), 2)
	v.refuse(dir.mode&0o1000 != 0 && !v.who.Admin && v.who.Name != dir.owner && v.who.Name != v.model[p].owner, fs.ErrPermission)
}

func (v *verdict) remove(p string, recursive bool) {
	v.unlink(p)
	for _, q := range v.under(p) {
		v.refuse(!recursive, fault.ErrNotEmpty)
		v.need(path.Dir(q), 5)
		v.unlink(q)
	}
}

func (v *verdict) put(p string, dir bool, policy Policy) {
	last := v.reach(p)
	old, exists := v.model[p]
	if !exists {
		v.refuse(last != path.Dir(p) && !policy.Parents, fs.ErrNotExist)
		v.need(last, 2)
		return
	}
	v.refuse(!policy.Replace, fs.ErrExist)
	v.refuse(old.dir && !dir && !policy.Tree, fault.ErrIsDir)
	v.refuse(!old.dir && dir && !policy.Tree, fault.ErrNotDir)
	v.remove(p, policy.Tree)
}

func (m model) under(p string) []string {
	return slices.DeleteFunc(slices.Collect(maps.Keys(m)), func(q string) bool { return !below(q, p) })
}

func below(p, dir string) bool { return len(p) > len(dir) && p[:len(dir)+1] == dir+"/" }

// cut removes the tree at p, and returns it with paths relative to p.
func (m model) cut(p string) model {
	tree := model{}
	for _, q := range append(m.under(p), p) {
		tree[q[len(p):]] = m[q]
		delete(m, q)
	}
	return tree
}

// makeParents returns the group of p's folder.
func (m model) makeParents(p, owner string) string {
	dir := path.Dir(p)
	if _, ok := m[dir]; !ok {
		m[dir] = node{dir: true, mode: 0o755, owner: owner, group: m.makeParents(dir, owner)}
	}
	return m[dir].group
}

type machine struct {
	model
	j        *journal.Journal
	trash    map[uint64]trashed
	unreaped map[uint64]int // file to the units of work that freeing it takes
}

var (
	users = rapid.SampledFrom([]auth.Identity{alice, bob, carol, auth.Admin})
	modes = rapid.SampledFrom([]uint32{0o777, 0o1777, 0o1777, 0o755, 0o770, 0o733, 0o700, 0o666, 0o077})
	// One name starts like another, and one sorts before the slash.
	newPaths = rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]string{"a", "ab", "a-"}), 1, 3), func(names []string) string {
		return "/" + path.Join(names...)
	})
	policies = rapid.SampledFrom([]Policy{{}, {Parents: true}, {Replace: true}, {true, true, false}, {true, true, true}})
)

// drawPath favours the paths that exist.
func (m *machine) drawPath(t *rapid.T) string {
	if known := slices.Sorted(maps.Keys(m.model))[1:]; len(known) > 0 && rapid.IntRange(0, 2).Draw(t, "known") > 0 {
		return rapid.SampledFrom(known).Draw(t, "path")
	}
	return newPaths.Draw(t, "path")
}

func (m *machine) begin(t *rapid.T) (*verdict, string) {
	return &verdict{model: m.model, who: users.Draw(t, "who")}, m.drawPath(t)
}

// try checks a call against its verdict, and reports whether it succeeded.
func (m *machine) try(t *rapid.T, v *verdict, call func(*journal.Tx) error) bool {
	err := m.j.Update(t.Context(), call)
	if (err != nil || len(v.reasons) > 0) && !slices.ContainsFunc(v.reasons, func(r error) bool { return errors.Is(err, r) }) {
		t.Fatalf("got error %v, want one of %v", err, v.reasons)
	}
	return err == nil
}

func (m *machine) mkdir(t *rapid.T) {
	v, p := m.begin(t)
	mode, parents := modes.Draw(t, "mode"), rapid.Bool().Draw(t, "parents")
	there := parents && m.model[p].dir
	if there {
		v.reach(p)
	} else {
		v.put(p, true, Policy{Parents: parents})
	}
	next := v.foresee(func(next model) {
		if !there {
			next[p] = node{dir: true, mode: mode, owner: v.who.Name, group: next.makeParents(p, v.who.Name)}
		}
	})
	if m.try(t, v, func(tx *journal.Tx) error { return Mkdir(tx, v.who, p, mode, parents) }) {
		m.model = next
	}
}

func (m *machine) create(t *rapid.T) {
	v, p := m.begin(t)
	inode, policy := &record.Inode{Mode: modes.Draw(t, "mode"), Replicas: 2}, policies.Draw(t, "policy")
	v.put(p, false, policy)
	add := func(next model) {
		next.cut(p)
		next[p] = node{mode: inode.Mode, owner: v.who.Name, group: next.makeParents(p, v.who.Name), space: 2 * inode.Size}
	}
	v.foresee(add)
	var e Entry
	if !m.try(t, v, func(tx *journal.Tx) (err error) {
		e, err = Create(tx, v.who, p, inode, policy)
		return err
	}) {
		return
	}
	m.check(t) // nothing shows yet
	inode.Size = sizes.Draw(t, "size")
	next := v.foresee(add)
	m.try(t, v, func(tx *journal.Tx) error { return Claim(tx, e, p) })
	if m.try(t, v, func(tx *journal.Tx) error { return Publish(tx, v.who, e, p, policy) }) {
		m.model = next
	} else {
		m.try(t, new(verdict), func(tx *journal.Tx) error {
			Discard(tx, e)
			return nil
		})
	}
	m.unreaped[e.Id] = rapid.IntRange(0, 4).Draw(t, "blocks")
}

func (m *machine) rename(t *rapid.T) {
	v, from := m.begin(t)
	to, policy := m.drawPath(t), policies.Draw(t, "policy")
	n := v.find(from)
	if v.unlink(from); from != to {
		v.refuse(below(to, from) || policy.Tree && below(from, to), fs.ErrInvalid)
		v.put(to, n.dir, policy)
	}
	next := v.foresee(func(next model) { next.graft(next.cut(from), to, v.who.Name) })
	if m.try(t, v, func(tx *journal.Tx) error { return Rename(tx, v.who, from, to, policy) }) {
		m.model = next
	}
}

func (m *machine) remove(t *rapid.T) {
	v, p := m.begin(t)
	recursive := rapid.Bool().Draw(t, "recursive")
	v.find(p)
	v.remove(p, recursive)
	if m.try(t, v, func(tx *journal.Tx) error { return Remove(tx, v.who, p, recursive) }) {
		m.cut(p)
	}
}

func (m *machine) setAttributes(t *rapid.T) {
	v, p := m.begin(t)
	old := v.find(p)
	n, a := old, Attributes{}
	switch rapid.IntRange(0, 2).Draw(t, "attribute") {
	case 0:
		n.mode, a.Mode = modes.Draw(t, "mode"), &n.mode
	case 1:
		n.owner, a.Owner = users.Draw(t, "owner").Name, &n.owner
	case 2:
		n.group, a.Group = rapid.SampledFrom([]string{"staff", "carol"}).Draw(t, "group"), &n.group
	}
	v.refuse(!v.who.Admin && (v.who.Name != old.owner || n.owner != old.owner || n.group != old.group && !v.who.In(n.group)), fs.ErrPermission)
	if m.try(t, v, func(tx *journal.Tx) error { return SetAttributes(tx, v.who, p, a) }) {
		m.model[p] = n
	}
}

func (m *machine) open(t *rapid.T) {
	v, p := m.begin(t)
	need := rapid.SampledFrom([]Access{Read, Write}).Draw(t, "access")
	v.find(p)
	v.need(p, uint32(need))
	m.try(t, v, func(tx *journal.Tx) error {
		_, err := Open(tx.View, v.who, p, need)
		return err
	})
}

func (m *machine) reap(t *rapid.T) (more bool) {
	m.try(t, new(verdict), func(tx *journal.Tx) error {
		more = Reap(tx, rapid.IntRange(1, 4).Draw(t, "budget"), func(file uint64, budget int) int {
			spent := min(budget, m.unreaped[file])
			if m.unreaped[file] -= spent; m.unreaped[file] == 0 {
				delete(m.unreaped, file)
			}
			return budget - spent
		})
		return nil
	})
	return more
}

// check compares the trees, and returns how many entries and links are stored.
func (m *machine) check(t *rapid.T) (records int) {
	got := model{}
	err := m.j.View(func(v *journal.View) error {
		for range journal.Scan[record.Mark](v, record.Entries) {
			records++
		}
		for range journal.Scan[record.Mark](v, record.Links) {
			records++
		}
		for key := range journal.Scan[record.Mark](v, record.Tallies) {
			if !v.Has(record.Links.Num(key.NumAfter(record.Tallies))) {
				t.Fatal("a tally has outlived its folder")
			}
		}
		for key := range journal.Scan[record.Mark](v, record.Xattrs) {
			if !v.Has(record.Links.Num(key.NumAfter(record.Xattrs))) {
				t.Fatal("an attribute has outlived its inode")
			}
		}
		return Walk(v, auth.Admin, "/", func(p string, e Entry) error {
			var tally record.Tally
			if v.Get(record.Tallies.Num(e.Id), &tally) && usageOf(&tally) != m.use(p) {
				t.Fatalf("%s has the tally %v, want %v", p, &tally, m.use(p))
			}
			got[p] = node{e.Dir, e.Mode, e.Owner, e.Group, Space(e.Inode), usage{tally.MaxNames, tally.MaxSpace}, string(e.Xattrs(v)[noteName])}
			if _, found, err := Find(v, e.Id); p != "/" && found != p {
				t.Fatalf("found %s by its number at %q, with error %v", p, found, err)
			}
			return nil
		})
	})
	if err != nil || !maps.Equal(got, m.model) {
		t.Fatalf("got tree %v and error %v, want %v", got, err, m.model)
	}
	return records
}

func TestModel(outer *testing.T) {
	rapid.Check(outer, func(t *rapid.T) {
		j, stop := journaltest.Start(outer, vfs.NewMem(), new(journaltest.Log))
		defer stop()
		root := node{dir: true, mode: rapid.SampledFrom([]uint32{0o777, 0o1777}).Draw(t, "root"), owner: "alice", group: "staff"}
		m := &machine{model{"/": root}, j, map[uint64]trashed{}, map[uint64]int{}}
		m.try(t, new(verdict), func(tx *journal.Tx) error {
			Init(tx)
			return SetAttributes(tx, auth.Admin, "/", Attributes{Mode: &root.mode, Owner: &root.owner, Group: &root.group})
		})
		t.Repeat(map[string]func(*rapid.T){
			"mkdir": m.mkdir, "create": m.create, "rename": m.rename, "remove": m.remove, "set": m.setAttributes, "open": m.open,
			"quota": m.setQuota, "resize": m.resize, "trash": m.toTrash, "restore": m.restore,
			"annotate": m.annotate, "supersede": m.supersede, "absorb": m.absorb,
			"reap": func(t *rapid.T) { m.reap(t) },
			"":     func(t *rapid.T) { m.check(t) },
		})

		m.try(t, new(verdict), func(tx *journal.Tx) error {
			for item := range Trashed(tx.View, 0) {
				Purge(tx, item.ID)
			}
			return nil
		})
		for rounds := 0; m.reap(t); rounds++ {
			if rounds > 10000 {
				t.Fatal("reaping does not end")
			}
		}
		if records := m.check(t); records != 2*len(m.model) {
			t.Fatalf("%d entries and links remain for a tree of %d", records, len(m.model))
		}
		maps.DeleteFunc(m.model, func(_ string, n node) bool { return n.dir })
		if len(m.unreaped) != len(m.model) {
			t.Fatalf("the contents of %d files remain, but %d are in the tree", len(m.unreaped), len(m.model))
		}
	})
}

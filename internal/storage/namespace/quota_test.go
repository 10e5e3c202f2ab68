package namespace

import (
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
)

var sizes = rapid.Int64Range(0, 5)

// use adds up the tree at p.
func (m model) use(p string) (u usage) {
	for q, n := range m {
		if p == "/" || q == p || below(q, p) {
			u.names, u.space = u.names+1, u.space+n.space
		}
	}
	return u
}

// graft puts a tree from cut at p.
func (m model) graft(tree model, p, owner string) {
	if old, top := m.cut(p)[""], tree[""]; top.dir && old.limit != (usage{}) {
		top.limit = old.limit
		tree[""] = top
	}
	m.makeParents(p, owner)
	for q, n := range tree {
		m[p+q] = n
	}
}

// foresee returns the model after a call that nothing else speaks against, and
// refuses the call if a folder that keeps its quota would grow beyond that.
func (v *verdict) foresee(call func(next model)) model {
	if len(v.reasons) > 0 {
		return nil
	}
	next := maps.Clone(v.model)
	call(next)
	for p, n := range v.model {
		if before, after := v.use(p), next.use(p); next[p].limit == n.limit {
			v.refuse(n.limit.names > 0 && after.names > max(before.names, n.limit.names), fault.ErrNameQuota)
			v.refuse(n.limit.space > 0 && after.space > max(before.space, n.limit.space), fault.ErrSpaceQuota)
		}
	}
	return next
}

func (m *machine) setQuota(t *rapid.T) {
	v, p := &verdict{model: m.model, who: auth.Admin}, "/"
	if rapid.IntRange(0, 3).Draw(t, "below the root") > 0 {
		p = m.drawPath(t)
	}
	n := v.find(p)
	v.refuse(!n.dir, fault.ErrNotDir)
	n.limit = usage{rapid.Int64Range(0, 12).Draw(t, "names"), rapid.Int64Range(0, 20).Draw(t, "space")}
	if m.try(t, v, func(tx *journal.Tx) error { return SetQuota(tx, v.who, p, &n.limit.names, &n.limit.space) }) {
		m.model[p] = n
	}
}

func (m *machine) resize(t *rapid.T) {
	v, p := &verdict{model: m.model, who: auth.Admin}, m.drawPath(t)
	n, size := v.find(p), sizes.Draw(t, "size")
	if n.dir {
		t.Skip()
	}
	n.space = 2 * size
	next := v.foresee(func(next model) { next[p] = n })
	if m.try(t, v, func(tx *journal.Tx) error {
		e, err := Lookup(tx.View, v.who, p)
		if err != nil {
			return err
		}
		e.Size = size
		return e.Resize(tx)
	}) {
		m.model = next
	}
}

func TestRootQuotaLeavesOutTheSystemFolder(t *testing.T) {
	err := inNewTree(t, func(tx *journal.Tx) error {
		if err := SetQuota(tx, auth.Admin, "/", new(int64(1)), nil); err != nil {
			return err
		}
		if err := Mkdir(tx, auth.Admin, JobHome(1), 0o700, true); err != nil {
			return err
		}
		tally, _, err := Quota(tx.View, auth.Admin, "/")
		if tally.GetNames() != 1 {
			t.Errorf("the root has the tally %v", tally)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

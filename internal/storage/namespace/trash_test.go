package namespace

import (
	"io/fs"
	"maps"
	"slices"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/journal"
)

type trashed struct {
	user string
	tree model
}

func (m *machine) toTrash(t *rapid.T) {
	v, p := m.begin(t)
	recursive := rapid.Bool().Draw(t, "recursive")
	v.find(p)
	v.remove(p, recursive)
	var id uint64
	if m.try(t, v, func(tx *journal.Tx) error {
		err := Trash(tx, v.who, p, recursive)
		for item := range Trashed(tx.View, 0) {
			id = item.ID
		}
		return err
	}) {
		m.trash[id] = trashed{v.who.Name, m.cut(p)}
	}
}

func (m *machine) restore(t *rapid.T) {
	if len(m.trash) == 0 {
		t.Skip()
	}
	v, p := m.begin(t)
	id := rapid.SampledFrom(slices.Sorted(maps.Keys(m.trash))).Draw(t, "item")
	item := m.trash[id]
	v.refuse(!v.who.Admin && v.who.Name != item.user, fs.ErrNotExist)
	v.put(p, item.tree[""].dir, Policy{Parents: true})
	next := v.foresee(func(next model) { next.graft(item.tree, p, v.who.Name) })
	if m.try(t, v, func(tx *journal.Tx) error { return Restore(tx, v.who, id, p) }) {
		m.model = next
		delete(m.trash, id)
	}
}

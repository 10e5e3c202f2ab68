package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
)

const noteName = "user.note"

// annotate sets a node's note, or removes it.
func (m *machine) annotate(t *rapid.T) {
	v, p := m.begin(t)
	n, note := v.find(p), rapid.SampledFrom([]string{"", "x", "y"}).Draw(t, "note")
	create, replace := rapid.Bool().Draw(t, "create") && note != "", rapid.Bool().Draw(t, "replace") || note == ""
	if n.dir && n.mode&0o1000 != 0 {
		v.refuse(!v.who.Admin && v.who.Name != n.owner, fs.ErrPermission)
	} else {
		v.need(p, 2)
	}
	v.refuse(n.note == "" && !create, fault.ErrNoAttribute)
	v.refuse(n.note != "" && !replace, fs.ErrExist)
	if n.note = note; m.try(t, v, func(tx *journal.Tx) error {
		if note == "" {
			return RemoveXattr(tx, v.who, p, noteName)
		}
		return SetXattr(tx, v.who, p, noteName, []byte(note), create, replace)
	}) {
		m.model[p] = n
	}
}

func (m *machine) drawFile(t *rapid.T) string {
	p := m.drawPath(t)
	if n, ok := m.model[p]; !ok || n.dir {
		t.Skip()
	}
	return p
}

func (m *machine) supersede(t *rapid.T) {
	p := m.drawFile(t)
	n := m.model[p]
	n.space = 2 * min(n.space/2, sizes.Draw(t, "size"))
	m.try(t, new(verdict), func(tx *journal.Tx) error {
		old, err := Lookup(tx.View, auth.Admin, p)
		next := proto.CloneOf(old.Inode)
		next.Size = n.space / 2
		Supersede(tx, old, next)
		m.unreaped[next.Id] = 1
		return err
	})
	m.model[p] = n
}

func (m *machine) absorb(t *rapid.T) {
	v, to, from := &verdict{model: m.model, who: users.Draw(t, "who")}, m.drawFile(t), m.drawFile(t)
	if from == to {
		t.Skip()
	}
	n := m.model[to]
	n.space += v.find(from).space
	v.remove(from, false)
	next := v.foresee(func(next model) {
		next.cut(from)
		next[to] = n
	})
	if m.try(t, v, func(tx *journal.Tx) error {
		e, err := Lookup(tx.View, auth.Admin, to)
		e.Size = n.space / 2
		return errors.Join(err, e.Absorb(tx, v.who, []string{from}))
	}) {
		m.model = next
	}
}

func TestXattrsHaveKindsAndLimits(t *testing.T) {
	err := inNewTree(t, func(tx *journal.Tx) error {
		set := func(who auth.Identity, name string, size int, want error) {
			t.Helper()
			if err := SetXattr(tx, who, "/d", name, make([]byte, size), true, true); !errors.Is(err, want) {
				t.Errorf("%s setting %.20q to %d bytes: got error %v, want %v", who.Name, name, size, err, want)
			}
		}
		if err := Mkdir(tx, auth.Admin, "/d", 0o776, false); err != nil {
			return err
		}
		for _, name := range []string{"", "user", "user.", "note", "other.a", "user.a\x00b", "user." + strings.Repeat("a", maxXattrSize+1)} {
			set(auth.Admin, name, 0, fs.ErrInvalid)
		}
		for _, name := range []string{"system.a", "security.a", "raw.a"} {
			set(auth.Admin, name, 0, fs.ErrPermission)
		}
		set(carol, "trusted.a", 0, fs.ErrPermission)
		set(auth.Admin, "trusted.a", 0, nil)
		set(carol, "user.a", maxXattrSize, fs.ErrInvalid)
		for i := range maxXattrs - 1 {
			set(carol, fmt.Sprintf("user.%02d", i), maxXattrSize-2, nil)
		}
		set(carol, "user.more", 0, fs.ErrInvalid)
		set(carol, "user.00", 0, nil)

		all, err1 := GetXattrs(tx.View, auth.Admin, "/d")
		some, err2 := GetXattrs(tx.View, carol, "/d")
		if _, leaked := some["trusted.a"]; leaked || len(all) != maxXattrs || len(some) != maxXattrs-1 {
			t.Errorf("an admin sees %d attributes, and a user %d", len(all), len(some))
		}
		err3 := SetAttributes(tx, auth.Admin, "/d", Attributes{Mode: new(uint32(0o773))})
		if _, err := GetXattrs(tx.View, carol, "/d"); !errors.Is(err, fs.ErrPermission) {
			t.Errorf("without the right to read, the error is %v", err)
		}
		return errors.Join(err1, err2, err3)
	})
	if err != nil {
		t.Fatal(err)
	}
}

package algebra

import (
	"slices"
	"testing"
)

func scanOf(m *Columns, width int) (*Node, []*Column) {
	n := &Node{Op: Scan}
	for range width {
		n.Columns = append(n.Columns, m.New("INTEGER"))
	}
	return n, n.Columns
}

func TestPruneLeavesSharedRowsWhatAnyUserNeeds(t *testing.T) {
	m := new(Columns)
	scan, c := scanOf(m, 4)
	shared, first, second := m.Share(scan), m.Copy(c), m.Copy(c)
	roots := []*Node{
		shared.Use(c, first).Keeping(Compared(first[2].Ref(), Equal, Text("1"))).Giving(first[:1]),
		shared.Use(c, second).Adding(Extend, m.Define(second[1].Ref())).Giving(second[3:]),
	}
	Prune(roots)
	if got, want := shared.Node.Columns, []*Column{c[0], c[2], c[3]}; !slices.Equal(got, want) {
		t.Errorf("the shared scan has %v, want %v", got, want)
	}
	if use := roots[1]; use.Op != Use || !slices.Equal(use.Maps[0], c[3:]) {
		t.Errorf("the second root is %+v, want only a use of %v", use, c[3])
	}
}

func TestPruneKeepsTheKeysOfAWindow(t *testing.T) {
	m := new(Columns)
	scan, c := scanOf(m, 2)
	key := m.Define(Make(Other, "", "§ % 5", c[1].Ref()))
	rank := m.Define(Make(Windowed, "", "rank() OVER (PARTITION BY §)", key.Expr))
	rank.Keys = []*Column{key.Column}
	roots := []*Node{scan.Adding(Extend, key).Adding(Window, rank).Giving([]*Column{rank.Column})}
	Prune(roots)
	if got, want := roots[0].Inputs[0].Columns, []*Column{c[1], key.Column}; !slices.Equal(got, want) {
		t.Errorf("the window reads %v, want %v", got, want)
	}
}

package repair

import (
	"testing"

	"github.com/fallow/fallow/internal/record"
)

func TestCutBlockIsTrimmedEvenOnANodeThatMissedIt(t *testing.T) {
	withRig(t, "abc", func(r *rig) {
		cut, growing := r.add("abc"), r.add("abc")
		r.agents['a'].put(growing.ID, replica{gen: growing.Gen + 1, length: 200}) // its commit is yet to come
		r.agents['a'].on("Trim", failWith(errBroken))
		r.edit(cut.ID, func(b *record.Block) { b.Length, b.Cut = 10, true })
		lengths := func(want [3]int64) {
			t.Helper()
			r.expect(cut.ID, "abc", "abc")
			a, b := r.agents['a'], r.agents['b']
			if got := [3]int64{a.get(cut.ID).length, b.get(cut.ID).length, a.get(growing.ID).length}; got != want {
				t.Fatalf("the replicas have %v bytes, want %v", got, want)
			}
		}
		lengths([3]int64{100, 10, 200})
		r.agents['a'].on("Trim", failWith(nil))
		r.connect('a')
		lengths([3]int64{10, 10, 200})
	})
}

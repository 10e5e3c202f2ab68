package namespace

import (
	"iter"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// A folder with a quota keeps a tally of its tree, and so does every folder
// under one that does. So a change costs one write for each tallied folder above
// it, a whole tree leaves or moves for the price of a file, and where there has
// never been a quota nothing is kept.

type usage struct{ names, space int64 }

func (u usage) plus(o usage) usage  { return usage{u.names + o.names, u.space + o.space} }
func (u usage) minus(o usage) usage { return usage{u.names - o.names, u.space - o.space} }

func usageOf(t *record.Tally) usage { return usage{t.Names, t.Space} }

// Space returns about how much a file is meant to take, with its copies or parity.
func Space(file *record.Inode) int64 {
	if s, coded := file.Coding.Scheme(), file.Size-file.Uncoded+file.Slack; s.Worthwhile(coded) {
		return s.ShardLength(coded)*int64(s.Shards()) + file.Uncoded*int64(file.Replicas)
	}
	return file.Size * int64(file.Replicas)
}

func tallied(v *journal.View, dir uint64) bool { return v.Has(record.Tallies.Num(dir)) }

// tallies yields those that count what is in dir, from its own upwards.
func tallies(v *journal.View, dir uint64) iter.Seq2[uint64, *record.Tally] {
	return func(yield func(uint64, *record.Tally) bool) {
		for id := dir; ; {
			t, l := new(record.Tally), new(record.Link)
			if !v.Get(record.Tallies.Num(id), t) || !yield(id, t) || !v.Get(record.Links.Num(id), l) {
				return
			}
			id = l.Parent
		}
	}
}

// measure returns what e's tree holds. It walks the folders that have no tally,
// and tells found, unless that is nil, what each of them holds.
func measure(v *journal.View, e Entry, found func(dir uint64, u usage)) usage {
	if !e.Dir {
		return usage{1, Space(e.Inode)}
	}
	if t := new(record.Tally); v.Get(record.Tallies.Num(e.Id), t) {
		return usageOf(t)
	}
	u := usage{names: 1}
	for c := range Children(v, e.Id, "") {
		u = u.plus(measure(v, c, found))
	}
	if found != nil {
		found(e.Id, u)
	}
	return u
}

// count is measure, but leaves every folder in e's tree with a tally.
func count(tx *journal.Tx, e Entry) usage {
	return measure(tx.View, e, func(dir uint64, u usage) {
		tx.Put(record.Tallies.Num(dir), &record.Tally{Names: u.names, Space: u.space})
	})
}

func charge(tx *journal.Tx, dir uint64, u usage) {
	for id, t := range tallies(tx.View, dir) {
		t.Names, t.Space = t.Names+u.names, t.Space+u.space
		tx.Put(record.Tallies.Num(id), t)
	}
}

// enter adds e to the tallies above it.
func enter(tx *journal.Tx, e Entry) {
	if tallied(tx.View, e.Parent) {
		charge(tx, e.Parent, count(tx, e))
	}
}

// leave takes e out of the tallies above it.
func leave(tx *journal.Tx, e Entry) {
	if tallied(tx.View, e.Parent) {
		charge(tx, e.Parent, usage{}.minus(count(tx, e)))
	}
}

// Package span names parts of a stage's input, whose files lie end to end on one
// line of offsets. A record belongs to the span in which it starts, so spans may be
// cut anywhere without a look at the data.
package span

import (
	"cmp"
	"slices"
	"sort"
)

// A Span is the offsets from Start up to End.
type Span struct{ Start, End int64 }

// Len returns how many those are.
func (s Span) Len() int64 { return s.End - s.Start }

// A List is spans in some order.
type List []Span

// Append returns l with s at its end, as part of the last span if it follows on.
func (l List) Append(s Span) List {
	switch n := len(l); {
	case s.Len() == 0:
		return l
	case n > 0 && l[n-1].End == s.Start:
		l[n-1].End = s.End
		return l
	}
	return append(l, s)
}

// Len returns the sum of the spans' lengths.
func (l List) Len() (n int64) {
	for _, s := range l {
		n += s.Len()
	}
	return n
}

// Flat returns the start and end of each span, as they are sent and stored.
func (l List) Flat() (flat []int64) {
	for _, s := range l {
		flat = append(flat, s.Start, s.End)
	}
	return flat
}

// FromFlat undoes Flat.
func FromFlat(flat []int64) (l List) {
	for ; len(flat) >= 2; flat = flat[2:] {
		l = append(l, Span{flat[0], flat[1]})
	}
	return l
}

// A Set is spans in order, none of them empty or touching the next. Its methods
// change no Set, and take time in proportion to the sizes of both.
type Set []Span

// Set returns the offsets that are in any of the spans.
func (l List) Set() (set Set) {
	for _, s := range slices.SortedFunc(slices.Values(l), func(a, b Span) int { return cmp.Compare(a.Start, b.Start) }) {
		if n := len(set); n > 0 && s.Start <= set[n-1].End {
			set[n-1].End = max(set[n-1].End, s.End)
		} else if s.Len() > 0 {
			set = append(set, s)
		}
	}
	return set
}

// Len returns how many offsets the set has.
func (s Set) Len() int64 { return List(s).Len() }

// Union returns the offsets that are in either set.
func (s Set) Union(o Set) Set { return List(slices.Concat(s, o)).Set() }

// Without returns the offsets of s that are not in o.
func (s Set) Without(o Set) (rest Set) {
	for _, a := range s {
		o = o[sort.Search(len(o), func(i int) bool { return o[i].End > a.Start }):]
		for _, b := range o {
			if b.Start >= a.End {
				break
			}
			if b.Start > a.Start {
				rest = append(rest, Span{a.Start, b.Start})
			}
			a.Start = b.End
		}
		if a.Len() > 0 {
			rest = append(rest, a)
		}
	}
	return rest
}

// Within returns the offsets that are in both sets.
func (s Set) Within(o Set) Set { return s.Without(s.Without(o)) }

// Weight is the work in reading length bytes of one file, where a full slice weighs
// its size. Opening the file counts for something, and of one that is compressed
// nothing is known but that it goes to one attempt.
func Weight(length, slice int64, compressed bool) int64 {
	if compressed {
		return slice
	}
	return max(length, slice/32)
}

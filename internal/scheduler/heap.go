package scheduler

import "container/heap"

// ranked is an element of a ranking.
type ranked[T any] interface {
	before(T) bool
	// position is where the ranking records the element's index.
	position() *int
}

// A ranking is a priority queue from which any element can be removed.
type ranking[T ranked[T]] []T

func (r *ranking[T]) add(x T)    { heap.Push(r, x) }
func (r *ranking[T]) remove(x T) { heap.Remove(r, *x.position()) }
func (r *ranking[T]) fix(x T)    { heap.Fix(r, *x.position()) }

// descend visits the element at i and, if visit returns true, those beneath it,
// none of which goes before it.
func (r *ranking[T]) descend(i int, visit func(T) bool) {
	if i < len(*r) && visit((*r)[i]) {
		r.descend(2*i+1, visit)
		r.descend(2*i+2, visit)
	}
}

func (r *ranking[T]) Len() int           { return len(*r) }
func (r *ranking[T]) Less(i, j int) bool { return (*r)[i].before((*r)[j]) }

func (r *ranking[T]) Swap(i, j int) {
	s := *r
	s[i], s[j] = s[j], s[i]
	*s[i].position(), *s[j].position() = i, j
}

func (r *ranking[T]) Push(x any) {
	*x.(T).position() = len(*r)
	*r = append(*r, x.(T))
}

func (r *ranking[T]) Pop() any {
	s, last := *r, len(*r)-1
	x := s[last]
	clear(s[last:])
	*r = s[:last]
	return x
}

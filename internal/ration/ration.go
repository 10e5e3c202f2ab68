// Package ration shares a bounded thing among users without knowing how many
// there are. Each may hold no more than it leaves free: one user gets up to a
// half, two a third each, and so there is room for whoever comes next.
package ration

import (
	"container/list"
	"context"
	"sync"
)

// Allows reports whether a user who holds so many units may take another, when
// used of size are taken in all.
func Allows(size, used, held int) bool { return held < size-used }

// A Pool counts who holds its units. It is safe for concurrent use.
type Pool struct {
	size int

	mu      sync.Mutex
	used    int
	held    map[string]int
	waiting map[string]*list.List // of *waiter, the oldest first
	tickets uint64
}

type waiter struct {
	ticket  uint64
	granted chan struct{}
}

// NewPool returns a pool of size units.
func NewPool(size int) *Pool {
	return &Pool{size: size, held: map[string]int{}, waiting: map[string]*list.List{}}
}

// TryTake takes a unit if who is allowed one. It returns how many who held before.
func (p *Pool) TryTake(who string) (held int, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	held = p.held[who]
	return held, p.take(who)
}

// Take waits for a unit. Of those who wait, whoever holds the least goes first.
func (p *Pool) Take(ctx context.Context, who string) error {
	p.mu.Lock()
	if p.take(who) {
		p.mu.Unlock()
		return nil
	}
	if p.waiting[who] == nil {
		p.waiting[who] = list.New()
	}
	p.tickets++
	w := &waiter{p.tickets, make(chan struct{})}
	place := p.waiting[who].PushBack(w)
	p.mu.Unlock()

	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-w.granted:
		p.give(who)
	default:
		p.dequeue(who, place)
	}
	return context.Cause(ctx)
}

// Give returns a unit that who has taken.
func (p *Pool) Give(who string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.give(who)
}

// take jumps no queue: after each give, nobody who waits is allowed a unit.
func (p *Pool) take(who string) bool {
	if !Allows(p.size, p.used, p.held[who]) {
		return false
	}
	p.used++
	p.held[who]++
	return true
}

func (p *Pool) give(who string) {
	p.used--
	if p.held[who]--; p.held[who] == 0 {
		delete(p.held, who)
	}
	for len(p.waiting) > 0 {
		next, place := p.neediest()
		if !p.take(next) {
			return
		}
		close(place.Value.(*waiter).granted)
		p.dequeue(next, place)
	}
}

func (p *Pool) neediest() (who string, place *list.Element) {
	for name, queue := range p.waiting {
		e := queue.Front()
		if place == nil || p.held[name] < p.held[who] ||
			p.held[name] == p.held[who] && e.Value.(*waiter).ticket < place.Value.(*waiter).ticket {
			who, place = name, e
		}
	}
	return who, place
}

func (p *Pool) dequeue(who string, place *list.Element) {
	if p.waiting[who].Remove(place); p.waiting[who].Len() == 0 {
		delete(p.waiting, who)
	}
}

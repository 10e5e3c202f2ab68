package scheduler

import (
	"context"
	"io/fs"
	"sync"
	"time"

	"github.com/fallow/fallow/internal/classify"
	"github.com/fallow/fallow/internal/classify/forecast"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/tenancy"
)

// A Service runs a Core in real time. It is safe for concurrent use.
type Service struct {
	rearm chan struct{} // tells Run that the deadline has moved

	mu       sync.Mutex
	core     *Core
	waiters  map[Ticket]chan Grant  // each gets one grant, or is closed
	holders  map[Ticket]chan Notice // each has the latest notice, if that is unread
	deadline time.Time              // zero if there is none
}

// NewService returns a scheduler without nodes or jobs; see [NewCore].
func NewService(p Policy, seed uint64) *Service {
	return &Service{
		rearm:   make(chan struct{}, 1),
		core:    NewCore(p, seed),
		waiters: make(map[Ticket]chan Grant),
		holders: make(map[Ticket]chan Notice),
	}
}

// Run makes the grants and notices that wait only for time to pass, until ctx ends.
func (s *Service) Run(ctx context.Context) {
	for {
		var due <-chan time.Time
		s.mu.Lock()
		if !s.deadline.IsZero() {
			due = time.After(time.Until(s.deadline))
		}
		s.mu.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-s.rearm:
		case <-due:
			s.step(func() {})
		}
	}
}

// step applies a change to the core, and delivers the grants and notices that follow.
func (s *Service) step(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.core.Advance(time.Now())
	change()
	for _, g := range s.core.Schedule() {
		s.waiters[g.Ticket] <- g
		delete(s.waiters, g.Ticket)
		s.holders[g.Ticket] = make(chan Notice, 1)
	}
	for _, n := range s.core.Notices() {
		holder := s.holders[n.Ticket]
		select {
		case <-holder:
		default:
		}
		holder <- n
	}
	if deadline, _ := s.core.Deadline(); !deadline.Equal(s.deadline) {
		s.deadline = deadline
		select {
		case s.rearm <- struct{}{}:
		default:
		}
	}
}

// A Pending is a request that is in line. Its owner must call Wait, once.
type Pending struct {
	service *Service
	job     string
	ticket  Ticket
	granted chan Grant
}

// Submit puts a request in line; see [Core.Submit].
func (s *Service) Submit(r Request) (p *Pending, err error) {
	s.step(func() {
		var ticket Ticket
		if ticket, err = s.core.Submit(r); err == nil {
			p = &Pending{s, r.Job, ticket, make(chan Grant, 1)}
			s.waiters[ticket] = p.granted
		}
	})
	return p, err
}

// Wait returns the container, which the caller must Release. If it returns an
// error, the request is withdrawn and nothing is held. The error matches
// fs.ErrNotExist if the job is removed meanwhile.
func (p *Pending) Wait(ctx context.Context) (Grant, error) {
	select {
	case g, ok := <-p.granted:
		if !ok {
			return Grant{}, fault.Newf(fs.ErrNotExist, "job %q was removed while it waited for a container", p.job)
		}
		return g, nil
	case <-ctx.Done():
		s := p.service
		s.step(func() {
			delete(s.waiters, p.ticket)
			s.core.Cancel(p.ticket)
			s.release(Grant{Ticket: p.ticket}, false) // in case it was granted just now
		})
		return Grant{}, ctx.Err()
	}
}

// Release ends a grant; see [Core.Release].
func (s *Service) Release(g Grant, evicted bool) { s.step(func() { s.release(g, evicted) }) }

func (s *Service) release(g Grant, evicted bool) {
	delete(s.holders, g.Ticket)
	s.core.Release(g, evicted)
}

// Notices returns the channel on which the holder of a grant hears of its
// preemption. A holder that is slow to listen hears only the latest notice.
func (s *Service) Notices(g Grant) <-chan Notice {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holders[g.Ticket]
}

// Threatened reports whether a tenant is about to take g's room; see [Core.Threatened].
func (s *Service) Threatened(g Grant) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.core.Threatened(g)
}

// Revise changes the Length of waiting requests; see [Core.Revise].
func (s *Service) Revise(job, group string, length time.Duration) {
	s.step(func() { s.core.Revise(job, group, length) })
}

// SetQueue adds or changes a queue; see [Core.SetQueue].
func (s *Service) SetQueue(q Queue) { s.step(func() { s.core.SetQueue(q) }) }

// RemoveQueue forgets a queue; see [Core.RemoveQueue].
func (s *Service) RemoveQueue(name string) { s.step(func() { s.core.RemoveQueue(name) }) }

// Queues describes the queues; see [Core.Queues].
func (s *Service) Queues() []QueueStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.core.Queues()
}

// SetClasses replaces the classes; see [Core.SetClasses].
func (s *Service) SetClasses(r classify.Result) { s.step(func() { s.core.SetClasses(r) }) }

// SetHistory replaces the tenants' pasts; see [Core.SetHistory].
func (s *Service) SetHistory(h map[string]*forecast.Track) { s.step(func() { s.core.SetHistory(h) }) }

// RecordRun notes a job that has succeeded; see [Core.RecordRun].
func (s *Service) RecordRun(r Run) { s.step(func() { s.core.RecordRun(r) }) }

// UpdateNode adds a node or records its latest state; see [Core.UpdateNode].
func (s *Service) UpdateNode(n Node) { s.step(func() { s.core.UpdateNode(n) }) }

// RemoveNode stops placing containers on a node; see [Core.RemoveNode].
func (s *Service) RemoveNode(name string) { s.step(func() { s.core.RemoveNode(name) }) }

// AddJob admits a job; see [Core.AddJob].
func (s *Service) AddJob(j Job) { s.step(func() { s.core.AddJob(j) }) }

// RemoveJob forgets a job and fails its pending requests. Its grants
// stand until they are released.
func (s *Service) RemoveJob(id string) {
	s.step(func() {
		for _, t := range s.core.RemoveJob(id) {
			close(s.waiters[t])
			delete(s.waiters, t)
		}
	})
}

// Explain says how the scheduler sees a job; see [Core.Explain].
func (s *Service) Explain(job string) Explanation {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.core.Explain(job)
}

// Allocated returns the total of the unreleased grants on a node.
func (s *Service) Allocated(node string) tenancy.Resources {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.core.Allocated(node)
}

// Package scheduler grants containers of cores and memory on the nodes' spare
// capacity. It decides who goes next and where; it knows nothing of what runs
// in a container.
//
// Queues below their guarantees go first, and then the one that holds least for
// its weight; within a queue, the job of highest priority, and then the one that
// holds least. The request goes near its data if it can, and otherwise wherever
// the Policy says; failing that, to the virtual room of a node that overcommits.
// A request with nowhere to go waits, and if it is owed room that others hold,
// they are preempted after a notice.
//
// Core is the state machine, with no clock, I/O or lock. Service runs one in
// real time for concurrent callers.
package scheduler

import (
	"time"

	"github.com/fallow/fallow/internal/tenancy"
)

// A Node is the latest news of a node.
type Node struct {
	Name   string
	Tenant string
	Rack   string // empty if unknown

	Capacity tenancy.Resources
	Reserve  float64 // the share of Capacity that is kept free
	// Headroom is the total that containers may hold now: the capacity less the
	// tenant's use and its reserve, or zero if the node is busy. The scheduler
	// subtracts its own grants.
	Headroom tenancy.Resources
	Usage    tenancy.Usage
	// Overcommit is how many times the cores of Headroom containers may hold in
	// all; 0 means 1. No one job gets more than Headroom, and memory is not multiplied.
	Overcommit float64
}

// A Job is a group of requests that shares the cluster with other such groups.
type Job struct {
	ID      string
	LastRun time.Duration     // how long it took last time; zero if it never ran
	Peak    tenancy.Resources // the most that it can use at once

	Queue    string // the default queue takes the job if there is no such queue
	Priority int    // within its queue; higher goes first
}

// A Request asks for one container. The scheduler keeps its slices, unchanged,
// until it is granted or withdrawn.
type Request struct {
	Job       string
	Resources tenancy.Resources
	Near      []string      // nodes that hold its data, best first
	Length    time.Duration // how long it is expected to be held; zero if unknown
	Group     string        // names requests of the job whose Length is revised together

	// Avoid lists nodes where it failed. They are a last resort, used only
	// after a short wait or if no other node is large enough.
	Avoid []string
}

// A Ticket identifies a request and, later, its grant. It is never zero.
type Ticket uint64

// A Grant is leave to run a container on a node until it is released.
type Grant struct {
	Ticket    Ticket
	Job       string
	Node      string
	Resources tenancy.Resources
}

const (
	// cooldown is how long a node gets no container after an eviction. Its
	// tenant has just risen, and may not be done.
	cooldown = 5 * time.Second
	// avoidWait is how long a request holds out for a node that it does not avoid.
	avoidWait = 3 * time.Second
	// starveWait is how long requests that fit may overtake one that does not,
	// before a node is drained for it.
	starveWait = 10 * time.Second
)

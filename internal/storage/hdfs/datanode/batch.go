package datanode

import (
	"context"
	"time"
)

const (
	maxBatch   = 32 << 20
	maxPackets = 4096
)

// A batch is packets that are committed together. Its buffer counts towards the node's memory.
type batch struct {
	data    []byte
	packets []int64 // their numbers
	usual   int     // the size of the batch before
}

// tryRoom makes room in b for a packet of length bytes, unless b is full or memory is short.
func (n *Node) tryRoom(b *batch, length int) bool {
	need := len(b.data) + length
	if len(b.packets) == maxPackets || need > maxBatch {
		return false
	} else if need <= cap(b.data) {
		return true
	}
	size := bufferSize(min(max(need, b.usual, 4*cap(b.data)), maxBatch))
	if !n.memory.TryAcquire(int64(size)) {
		return false
	}
	grown := append(takeBuffer(size), b.data...)
	n.release(*b)
	b.data = grown
	return true
}

// room is tryRoom for a batch that is empty. It waits for the least memory that will do.
func (n *Node) room(ctx context.Context, b *batch, length int) error {
	if n.tryRoom(b, length) {
		return nil
	}
	if err := n.memory.Acquire(ctx, int64(bufferSize(length))); err != nil {
		return err
	}
	b.data = takeBuffer(length)
	return nil
}

func (n *Node) release(b batch) {
	n.memory.Release(int64(cap(b.data)))
	returnBuffer(b.data)
}

// Nothing in a packet says that its client now waits, for a flush or because it has too many
// packets on their way. A pace guesses how long a silence means that. Too short a guess costs the
// leader commits, and too long a one costs the client time.
type pace struct {
	full        int // the most that a packet has held
	first, last time.Time
	packets     int // in this batch
	flushed     bool
	least       time.Duration
}

const (
	minLinger = 100 * time.Microsecond
	maxLinger = 100 * time.Millisecond
	// smallestFull is below any client's usual packet.
	smallestFull = 32 << 10
)

func (p *pace) note(now time.Time, length int, sync bool) {
	if p.packets == 0 {
		p.first = now
	}
	p.full = max(p.full, length, smallestFull)
	p.last, p.packets, p.flushed, p.least = now, p.packets+1, sync || length < p.full, 0
}

func (p *pace) restart() { p.packets = 0 }

// relax spaces out the looks at a commit that is taking long.
func (p *pace) relax() { p.least = min(p.linger()*5/4, maxLinger) }

func (p *pace) linger() time.Duration {
	linger := maxLinger
	if p.flushed {
		linger = minLinger
	} else if p.packets > 1 {
		linger = max(4*p.last.Sub(p.first)/time.Duration(p.packets-1), 10*minLinger)
	}
	return min(max(linger, p.least), maxLinger)
}

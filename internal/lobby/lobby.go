// Package lobby bounds the connections that have yet to prove who they are, so
// that strangers cannot use up a daemon's memory or file descriptors. Those are
// the process's, and so there is one lobby for all of its ports.
package lobby

import (
	"container/list"
	"context"
	"net"
	"sync"
	"time"
)

const (
	maxGuests = 4096
	// grace is the least time that a connection gets. Without it, a crowd that
	// arrives at once would push each other out.
	grace = time.Second
)

var process = newLobby(min(maxGuests, Descriptors()/8))

// Enter adds a connection that has just been accepted. If the lobby is full it
// closes the oldest of the host that has the most, waiting if that one is still
// new. Further connections then wait in the kernel.
func Enter(ctx context.Context, conn net.Conn) { process.enter(ctx, conn) }

// Admit takes a connection out of the lobby, if it is there. conn may be a
// wrapper of the one that entered.
func Admit(conn net.Conn) { process.admit(conn) }

// A lobby is not told of connections that close. They are pushed out like others.
type lobby struct {
	size int

	mu sync.Mutex
	// guests is keyed by the pointer that RemoteAddr returns, which is a
	// connection's own and which every wrapper passes on.
	guests map[net.Addr]*list.Element
	hosts  map[string]*list.List // of guest, the oldest first
}

type guest struct {
	conn  net.Conn
	host  string
	since time.Time
}

func newLobby(size int) *lobby {
	return &lobby{size: size, guests: map[net.Addr]*list.Element{}, hosts: map[string]*list.List{}}
}

func (l *lobby) enter(ctx context.Context, conn net.Conn) {
	host, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
	for !l.add(guest{conn, host, time.Now()}) {
		select {
		case <-time.After(grace / 100):
		case <-ctx.Done():
			return
		}
	}
}

func (l *lobby) add(g guest) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.guests) >= l.size {
		out := l.leastWelcome()
		if time.Since(out.since) < grace {
			return false
		}
		l.remove(out.conn)
		_ = out.conn.Close() // it may have closed long ago
	}
	if l.hosts[g.host] == nil {
		l.hosts[g.host] = list.New()
	}
	l.guests[g.conn.RemoteAddr()] = l.hosts[g.host].PushBack(g)
	return true
}

func (l *lobby) leastWelcome() (out guest) {
	most := 0
	for _, guests := range l.hosts {
		if n, g := guests.Len(), guests.Front().Value.(guest); n > most || n == most && g.since.Before(out.since) {
			most, out = n, g
		}
	}
	return out
}

func (l *lobby) admit(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(conn)
}

func (l *lobby) remove(conn net.Conn) {
	e, ok := l.guests[conn.RemoteAddr()]
	if !ok {
		return
	}
	delete(l.guests, conn.RemoteAddr())
	host := e.Value.(guest).host
	if l.hosts[host].Remove(e); l.hosts[host].Len() == 0 {
		delete(l.hosts, host)
	}
}

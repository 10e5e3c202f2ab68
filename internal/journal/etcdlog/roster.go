package etcdlog

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

const (
	pulseEvery = 500 * time.Millisecond
	// DownAfter is how long a server's entry must stay as it is for the server to
	// count as down.
	DownAfter = 2500 * time.Millisecond
	// trustFor is how long a leader serves on one write of its entry. The rest of
	// DownAfter allows for clocks that run at different rates.
	trustFor = DownAfter * 9 / 10
)

// A Server is an entry in the roster.
type Server struct {
	Name, Addr string
	Member     uint64 // its id in an embedded etcd
	Joining    bool   // it has yet to catch up for the first time
	Durable    journal.Position

	revision int64
	changed  time.Time // when that revision was first seen
}

// A Roster is the servers as one of them last saw them.
type Roster struct {
	Servers []Server // by name
	Leader  string   // empty if there is none
	Term    int64

	revision int64
	seen     time.Time
}

// Up reports whether s is running, as far as the roster can tell.
func (r *Roster) Up(s Server) bool { return r.seen.Sub(s.changed) < DownAfter }

// Find returns the server with the given name or address.
func (r *Roster) Find(nameOrAddr string) (Server, bool) {
	i := slices.IndexFunc(r.Servers, func(s Server) bool { return s.Name == nameOrAddr || s.Addr == nameOrAddr })
	if i < 0 || nameOrAddr == "" {
		return Server{}, false
	}
	return r.Servers[i], true
}

// Addrs returns the servers' addresses, in order.
func (r *Roster) Addrs() []string {
	var addrs []string
	for _, s := range r.Servers {
		addrs = append(addrs, s.Addr)
	}
	slices.Sort(addrs)
	return addrs
}

func (s *Shelf) enter(e Server) clientv3.Op {
	value, _ := proto.Marshal(&record.Server{ // fails only on invalid UTF-8, and the address came from a message or a listener
		Format: record.Format, Addr: e.Addr, Member: e.Member, Joining: e.Joining,
		Durable: &record.Position{Index: e.Durable.Index, Weight: e.Durable.Weight},
	})
	return clientv3.OpPut(s.servers+e.Name, string(value))
}

// withRoster returns ops followed by those whose results next takes.
func (s *Shelf) withRoster(ops ...clientv3.Op) []clientv3.Op {
	return append(ops, clientv3.OpGet(s.leader), clientv3.OpGet(s.servers, clientv3.WithPrefix()))
}

// next returns the roster that follows old, given the answer to withRoster.
func (s *Shelf) next(old *Roster, resp *clientv3.TxnResponse) (*Roster, error) {
	if resp.Header.Revision < old.revision {
		return old, nil
	}
	found := func(i int) *etcdserverpb.RangeResponse {
		return resp.Responses[len(resp.Responses)-2+i].GetResponseRange()
	}
	r := &Roster{revision: resp.Header.Revision, seen: time.Now()}
	for _, kv := range found(0).Kvs {
		r.Leader, r.Term = string(kv.Value), kv.ModRevision
	}
	for _, kv := range found(1).Kvs {
		var e record.Server
		if err := proto.Unmarshal(kv.Value, &e); err != nil {
			return old, fmt.Errorf("%s in etcd: %w", kv.Key, err)
		}
		server := Server{
			Name: strings.TrimPrefix(string(kv.Key), s.servers), Addr: e.Addr, Member: e.Member, Joining: e.Joining,
			Durable: journal.Position{Index: e.Durable.GetIndex(), Weight: e.Durable.GetWeight()}, revision: kv.ModRevision, changed: r.seen,
		}
		if before, _ := old.Find(server.Name); before.revision == server.revision {
			server.changed = before.changed
		}
		r.Servers = append(r.Servers, server)
	}
	return r, nil
}

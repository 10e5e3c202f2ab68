package ensemble

import (
	"cmp"
	"context"
	"io/fs"
	"net"
	"regexp"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal/etcdlog"
	"github.com/fallow/fallow/internal/wire"
)

const (
	maxServers = 9
	// changeTimeout is how long etcd may take to change its members.
	changeTimeout = 10 * time.Second
)

// Service returns the leader's end of calls about the servers.
func (t *Term) Service() wire.ServersServer { return service{Term: t} }

type service struct {
	wire.UnimplementedServersServer
	*Term
}

func (s service) List(ctx context.Context, _ *wire.Empty) (*wire.ServerList, error) {
	r, err := s.log.Look(ctx)
	if err != nil {
		return nil, passing(err)
	}
	list, last := new(wire.ServerList), s.member.store.Load().Applied().Index
	for _, e := range r.Servers {
		info := &wire.ServerInfo{Name: e.Name, Addr: e.Addr, State: "standby", Behind: last - min(e.Durable.Index, last)}
		switch {
		case e.Name == r.Leader:
			info.State = "leader"
		case !r.Up(e):
			info.State = "down"
		case e.Joining:
			info.State = "joining"
		}
		list.Servers = append(list.Servers, info)
	}
	slices.SortFunc(list.Servers, func(a, b *wire.ServerInfo) int { return cmp.Compare(a.Addr, b.Addr) })
	return list, nil
}

// Join takes a server for a replacement if it has the address of one that is down.
func (s service) Join(ctx context.Context, req *wire.JoinRequest) (*wire.JoinResponse, error) {
	m := s.member
	if err := CheckAddr(req.Addr, m.cfg.Addr); err != nil {
		return nil, err
	}
	if req.OutsideEtcd && m.embedded != nil {
		return nil, fault.Newf(fs.ErrInvalid, "the cluster has an embedded etcd; join it without --etcd")
	}
	err := s.change(ctx, func(ctx context.Context, r *etcdlog.Roster) (err error) {
		old, taken := r.Find(req.Addr)
		switch {
		case taken && old.Name == req.Name && old.Joining:
			return nil
		case taken && r.Up(old):
			return fault.Newf(fault.ErrUnavailable, "%s is running at %s; give each server its own address", old.Name, old.Addr)
		case taken:
			if err := s.remove(ctx, r, old); err != nil {
				return passing(err) // another may be down only for a moment
			}
		case len(r.Servers) >= maxServers:
			return fault.Newf(fs.ErrInvalid, "the cluster has %d servers, which is the limit; see `fallow servers rm`", maxServers)
		}
		e := etcdlog.Server{Name: newName(), Addr: req.Addr, Joining: true}
		if m.embedded != nil {
			if e.Member, err = m.embedded.Add(ctx, e.Addr); err != nil {
				return passing(err)
			}
		}
		req.Name = e.Name
		m.cfg.Log.Info("a server is joining", "name", e.Name, "addr", e.Addr)
		return passing(s.log.Enlist(ctx, e))
	})
	if err != nil {
		return nil, err
	}
	resp := &wire.JoinResponse{Name: req.Name, Authority: m.Authority.Marshal(), Etcd: m.id.Etcd.URLs, Subcluster: m.Subcluster(), Main: m.id.Main}
	if m.embedded != nil {
		resp.Peers = m.embedded.Peers()
	}
	return resp, nil
}

// CheckAddr refuses an address at which the leader, at own, could not reach a server.
func CheckAddr(addr, own string) error {
	loopback := func(host string) bool { return host == "localhost" || net.ParseIP(host).IsLoopback() }
	ours, _, _ := net.SplitHostPort(own)
	switch host, _, err := net.SplitHostPort(addr); {
	case err != nil || !validAddr.MatchString(addr):
		return fault.Newf(fs.ErrInvalid, "%q is not a server's address, of the form HOST:PORT", addr)
	case addr == own:
		return fault.Newf(fs.ErrInvalid, "%s is the leader's own address; give each server its own", addr)
	case loopback(host) != loopback(ours):
		return fault.Newf(fs.ErrInvalid, "servers at %s and %s cannot reach each other; give both a --listen address off loopback", own, addr)
	}
	return nil
}

var validAddr = regexp.MustCompile(`^[\w.:\[\]-]{1,260}:\d{1,5}$`)

func (s service) Remove(ctx context.Context, req *wire.ServerRef) (*wire.Empty, error) {
	return &wire.Empty{}, s.change(ctx, func(ctx context.Context, r *etcdlog.Roster) error {
		if e, _ := r.Find(req.Name); e.Name == req.Name && e.Name != "" {
			return s.remove(ctx, r, e)
		}
		return nil
	})
}

func (s service) remove(ctx context.Context, r *etcdlog.Roster, e etcdlog.Server) error {
	if e.Name == r.Leader {
		return fault.Newf(fs.ErrInvalid, "%s leads the cluster; stop it first, so that another takes over", e.Name)
	}
	if embedded := s.member.embedded; embedded != nil {
		voters := slices.DeleteFunc(slices.Clone(r.Servers), func(o etcdlog.Server) bool { return o.Joining || o.Name == e.Name })
		if up := len(slices.DeleteFunc(slices.Clone(voters), func(o etcdlog.Server) bool { return !r.Up(o) })); up <= len(voters)/2 {
			return fault.Newf(fs.ErrInvalid, "without %s only %d of %d servers would be up, which is no majority; remove those that are down first", e.Name, up, len(voters))
		}
		if err := embedded.Remove(ctx, e.Member); err != nil {
			return passing(err)
		}
	}
	s.member.cfg.Log.Info("removing a server", "name", e.Name, "addr", e.Addr)
	return passing(s.log.Dismiss(ctx, e.Name))
}

// change calls edit with the latest roster. An edit that has begun is seen through
// even if its caller leaves, to keep the roster and etcd's members alike.
func (s service) change(ctx context.Context, edit func(context.Context, *etcdlog.Roster) error) error {
	s.enrolled.Lock()
	defer s.enrolled.Unlock()
	r, err := s.log.Look(ctx)
	if err != nil {
		return passing(err)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), changeTimeout)
	defer cancel()
	return edit(ctx, r)
}

// passing has the caller try again later.
func passing(err error) error {
	if err == nil {
		return nil
	}
	return fault.Newf(fault.ErrUnavailable, "%v", err)
}

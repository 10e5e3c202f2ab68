package overview

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/wire"
)

// Servers serves the calls about the subclusters' servers, but for joining.
type Servers struct {
	wire.UnimplementedServersServer
	Session *federation.Session
}

// List implements wire.ServersServer.
func (s Servers) List(ctx context.Context, req *wire.Empty) (*wire.ServerList, error) {
	parts, absent, err := gather(ctx, s.Session, unary(wire.NewServersClient, wire.ServersClient.List, req))
	all := &wire.ServerList{Absent: absent}
	for _, p := range parts {
		for _, server := range p.reply.Servers {
			server.Subcluster = p.subcluster
			all.Servers = append(all.Servers, server)
		}
	}
	return all, err
}

// Remove implements wire.ServersServer.
func (s Servers) Remove(ctx context.Context, req *wire.ServerRef) (*wire.Empty, error) {
	name, err := s.one(ctx, "a server is removed from")
	if err != nil {
		return nil, err
	}
	return wire.NewServersClient(s.Session.Relay(name)).Remove(ctx, req)
}

// Snapshot implements wire.ServersServer.
func (s Servers) Snapshot(req *wire.Empty, out wire.Servers_SnapshotServer) error {
	name, err := s.one(out.Context(), "a backup holds")
	if err != nil {
		return err
	}
	in, err := wire.NewServersClient(s.Session.Relay(name)).Snapshot(out.Context(), req)
	for err == nil {
		var part *wire.SnapshotPart
		if part, err = in.Recv(); err == nil {
			err = out.Send(part)
		} else if errors.Is(err, io.EOF) {
			return nil
		}
	}
	return err
}

// one returns the subcluster of a call that cannot be about several.
func (s Servers) one(ctx context.Context, why string) (string, error) {
	names, err := scope(ctx, s.Session)
	if len(names) > 1 {
		err = fault.Newf(fs.ErrInvalid, "%s one subcluster; give --subcluster with one of: %s", why, strings.Join(names, ", "))
	}
	return names[0], err
}

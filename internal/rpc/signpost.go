package rpc

import (
	"context"
	"slices"
	"sync"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// A Signpost tells clients whether a server leads, and where the others are. It
// outlives terms. The zero value knows of no others.
type Signpost struct {
	mu      sync.Mutex
	servers []string
	changed chan struct{}
}

// Set changes the addresses of the cluster's servers.
func (s *Signpost) Set(servers []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(servers, s.servers) && s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
	s.servers = servers
}

func (s *Signpost) read() (servers []string, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.servers, s.changed
}

// Leader is NewServer for the server that leads in the given term, which is
// above 0. Clients send it their calls until it is stopped.
func (s *Signpost) Leader(cred *auth.Credential, term int64, gate Gate) *Server {
	server := NewServer(cred, gate)
	wire.RegisterSignpostServer(server, sign{post: s, term: term})
	return server
}

// Standby returns a server that only tells clients where else to look.
func (s *Signpost) Standby(cred *auth.Credential) *Server {
	return s.Leader(cred, 0, func(context.Context, auth.Identity, string) (context.Context, error) {
		return nil, fault.Newf(fault.ErrUnavailable, "this server does not lead the cluster")
	})
}

type sign struct {
	wire.UnimplementedSignpostServer
	post *Signpost
	term int64
}

func (s sign) Watch(_ *wire.Empty, stream wire.Signpost_WatchServer) error {
	for {
		servers, changed := s.post.read()
		if err := stream.Send(&wire.Whereabouts{Term: s.term, Servers: servers}); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-stream.Context().Done():
			return context.Canceled
		}
	}
}

package rpc

import (
	"context"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// A Signpost tells clients whether a server leads or a router serves, and where the others are. It
// outlives terms. The zero value knows of no others.
type Signpost struct {
	mu      sync.Mutex
	says    *wire.Whereabouts
	offers  *wire.Whereabouts
	changed chan struct{}
}

// Say changes all but the offer and the term, which is withheld while there is trouble.
func (s *Signpost) Say(says *wire.Whereabouts) { s.change(&s.says, says) }

// Offer says where and how Hadoop's clients are served.
func (s *Signpost) Offer(addr string, simple bool) {
	s.change(&s.offers, &wire.Whereabouts{Hdfs: addr, HdfsSimple: simple})
}

func (s *Signpost) change(part **wire.Whereabouts, says *wire.Whereabouts) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !proto.Equal(says, *part) && s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
	*part = says
}

func (s *Signpost) read(term int64) (says *wire.Whereabouts, changed <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	says = new(wire.Whereabouts)
	proto.Merge(says, s.offers)
	if proto.Merge(says, s.says); says.Trouble == "" {
		says.Term = term
	}
	return says, s.changed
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

// ReadSignpost returns what the server or router at addr says now.
func ReadSignpost(ctx context.Context, cred *auth.Credential, addr string) (*wire.Whereabouts, error) {
	conn, err := Dial(cred, addr, auth.Server, "")
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	stream, err := wire.NewSignpostClient(conn).Watch(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	return stream.Recv()
}

type sign struct {
	wire.UnimplementedSignpostServer
	post *Signpost
	term int64
}

func (s sign) Watch(_ *wire.Empty, stream wire.Signpost_WatchServer) error {
	for {
		says, changed := s.post.read(s.term)
		if err := stream.Send(says); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-stream.Context().Done():
			return context.Canceled
		}
	}
}

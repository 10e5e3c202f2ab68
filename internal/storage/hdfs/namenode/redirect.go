package namenode

import (
	"context"
	"crypto/rand"

	"github.com/fallow/fallow/internal/wire"
)

// A Referral sends a client that knows nothing of blocks to one node for a whole request.
type Referral struct {
	Addr   string
	Ticket []byte
	File   *wire.FileInfo // for a reader
}

// ReferReader picks a node to read a file from offset.
func (s *Service) ReferReader(ctx context.Context, p string, offset int64) (Referral, error) {
	located, err := s.locateFile(ctx, p, offset)
	if err != nil {
		return Referral{}, err
	}
	var nodes []*wire.Copy
	if len(located.Blocks) > 0 {
		nodes, _, _ = s.copiesAt(ctx, located, located.Blocks, offset) // it is on that page
	}
	if len(nodes) == 0 || nodes[0].State != wire.Copy_READY {
		if nodes, err = s.entrances(ctx, "/", nil); err != nil {
			return Referral{}, err
		}
	}
	signed, err := s.issue(ctx, &wire.Ticket{File: located.Info.Id, Subcluster: located.Subcluster})
	return Referral{Addr: nodes[0].Peer.Addr, Ticket: signed, File: located.Info}, err
}

// ReferWriter picks a node to create the file at a path, or append to it, any number of times.
// Whether the caller may is checked each time.
func (s *Service) ReferWriter(ctx context.Context, p string) (Referral, error) {
	return at(p, func(p string) (Referral, error) {
		nodes, err := s.entrances(ctx, p, nil)
		if err != nil {
			return Referral{}, err
		}
		signed, err := s.issue(ctx, &wire.Ticket{Path: p, Holder: rand.Text()})
		return Referral{Addr: nodes[0].Peer.Addr, Ticket: signed}, err
	})
}

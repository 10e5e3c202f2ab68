package namenode

import (
	"context"
	"crypto/rand"
	"path"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// A Referral sends a client that knows nothing of blocks to one node for a whole request.
type Referral struct {
	Addr   string
	Ticket []byte
	File   *wire.FileInfo // for a reader
}

// first returns the first of some nodes whose address is not to be avoided, or else the first.
func first(nodes []*wire.Copy, avoid []string) *wire.Copy {
	return nodes[max(slices.IndexFunc(nodes, func(c *wire.Copy) bool { return !slices.Contains(avoid, c.Peer.Addr) }), 0)]
}

// ReferReader picks a node to read a file from offset. avoid has the addresses of those that
// have failed the client. The ticket does not outlast limit, unless that is zero.
func (s *Service) ReferReader(ctx context.Context, p string, offset int64, avoid []string, limit time.Time) (Referral, error) {
	located, err := s.locateFile(ctx, p, offset)
	if err != nil {
		return Referral{}, err
	}
	var nodes []*wire.Copy
	if len(located.Blocks) > 0 {
		nodes, _, _ = s.copiesAt(ctx, located, located.Blocks, offset) // it is on that page
	}
	nodes = slices.DeleteFunc(nodes, func(c *wire.Copy) bool { return c.State != wire.Copy_READY || slices.Contains(avoid, c.Peer.Addr) })
	if len(nodes) == 0 {
		if nodes, err = s.entrances(ctx, "/", nil); err != nil {
			return Referral{}, err
		}
	}
	signed, err := s.issue(ctx, limit, &wire.Ticket{File: located.Info.Id, Subcluster: located.Subcluster, Path: path.Clean(p)})
	return Referral{Addr: first(nodes, avoid).Peer.Addr, Ticket: signed, File: located.Info}, err
}

// ReferWriter picks a node to create the file at a path, or append to it, any number of times.
// Whether the caller may is checked each time. avoid and limit are as for ReferReader.
func (s *Service) ReferWriter(ctx context.Context, p string, avoid []string, limit time.Time) (Referral, error) {
	return at(p, func(p string) (Referral, error) {
		nodes, err := s.entrances(ctx, p, nil)
		if err != nil {
			return Referral{}, err
		}
		signed, err := s.issue(ctx, limit, &wire.Ticket{Path: p, Holder: rand.Text()})
		return Referral{Addr: first(nodes, avoid).Peer.Addr, Ticket: signed}, err
	})
}

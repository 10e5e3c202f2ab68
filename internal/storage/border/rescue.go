package border

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// rescueTimeout is how long a subcluster has to show its table.
const rescueTimeout = 3 * time.Second

// ErrRemoved is for a subcluster that has no place in the table.
var ErrRemoved = errors.New("this subcluster has been removed from the federation")

// CheckPlace fails with ErrRemoved unless next has this subcluster, and not merely a later one
// of the same name.
func (b *Border) CheckPlace(next *mount.Table) error {
	self := b.Mounts.Self()
	was, _ := b.Session.Table().Subcluster(self) // which a new one lacks
	if is, _ := next.Subcluster(self); is == nil || was != nil && was.Number != is.Number {
		return fmt.Errorf("%w; to use the server again, start it with an empty folder and --join", ErrRemoved)
	}
	return nil
}

// Table implements wire.SubclusterServer.
func (b *Border) Table(context.Context, *wire.Empty) (*wire.StoreState, error) {
	t := b.Session.Table()
	return &wire.StoreState{Version: t.Version, Table: t.Federation}, nil
}

// Rescue gives an etcd that has lost the table the latest that a subcluster has. It comes before
// the session runs, which would put back this one's own, perhaps from a backup, and could edit
// that into a second table with the version of the real one.
func (b *Border) Rescue(ctx context.Context) error {
	s, latest := b.Session, b.Session.Table().Federation
	if latest.Version == 0 {
		return nil
	}
	state, err := s.Store.Read(ctx, &wire.ReadStoreRequest{Known: latest.Version})
	if err != nil || state.Version >= latest.Version {
		return err
	}
	others := slices.DeleteFunc(s.Table().Names(), func(name string) bool { return name == s.Subcluster })
	copies, errs := federation.Each(others, func(name string) (*wire.StoreState, error) {
		ctx, cancel := context.WithTimeout(ctx, rescueTimeout)
		defer cancel()
		return wire.NewSubclusterClient(s.Conn(name)).Table(ctx, &wire.Empty{})
	})
	for i, c := range copies {
		if errs[i] != nil {
			s.Log.Warn("a subcluster that may have a later mount table is down; start it before changing any mount", "subcluster", others[i], "error", errs[i])
		} else if c.Version > latest.Version {
			latest = c.Table
		}
	}
	s.Log.Warn("etcd has lost the mount table; putting back the latest that a subcluster has", "own", s.Table().Version, "version", latest.Version)
	_, err = s.Store.Swap(ctx, &wire.SwapRequest{Old: state.Version, Table: latest})
	return err
}

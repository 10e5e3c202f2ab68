package etcdhost

import (
	"context"
	"errors"
	"slices"
	"strings"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"go.etcd.io/etcd/client/pkg/v3/types"
)

// Add makes the etcd expect a new member at addr, in place of any that was there.
// That has no vote until it calls Settle.
func (m *Member) Add(ctx context.Context, addr string) (id uint64, err error) {
	for _, old := range m.etcd.Server.Cluster().Members() {
		if slices.Contains(old.PeerURLs, peerURL(addr)) {
			if err := m.Remove(ctx, uint64(old.ID)); err != nil {
				return 0, err
			}
		}
	}
	resp, err := m.Client.MemberAddAsLearner(ctx, []string{peerURL(addr)})
	if err != nil {
		return 0, err
	}
	return resp.Member.ID, nil
}

// Remove removes a member, if it is one.
func (m *Member) Remove(ctx context.Context, id uint64) error {
	if m.etcd.Server.Cluster().Member(types.ID(id)) == nil {
		return nil
	}
	_, err := m.Client.MemberRemove(ctx, id)
	if errors.Is(err, rpctypes.ErrMemberNotFound) {
		return nil
	}
	return err
}

// Peers returns the addresses of all members.
func (m *Member) Peers() []string {
	var addrs []string
	for _, member := range m.etcd.Server.Cluster().Members() {
		addrs = append(addrs, strings.TrimPrefix(member.PeerURLs[0], peerURL("")))
	}
	return addrs
}

// Locate tells the others that this member is at addr, if that is news.
func (m *Member) Locate(ctx context.Context, addr string) error {
	self := m.etcd.Server.Cluster().Member(types.ID(m.ID()))
	if self == nil || slices.Equal(self.PeerURLs, []string{peerURL(addr)}) {
		return nil
	}
	_, err := m.Client.MemberUpdate(ctx, m.ID(), []string{peerURL(addr)})
	return err
}

// Settle gets this member a vote, if it has none. It fails until the member has
// caught up.
func (m *Member) Settle(ctx context.Context) error {
	if self := m.etcd.Server.Cluster().Member(types.ID(m.ID())); self != nil && !self.IsLearner {
		return nil
	}
	_, err := m.Client.MemberPromote(ctx, m.ID())
	return err
}

// Attract tries to make this member etcd's leader. Its writes then take one hop
// less, and lose nothing when another member dies.
func (m *Member) Attract(ctx context.Context) {
	if s := m.etcd.Server; s.Lead() != m.ID() {
		ctx, cancel := context.WithTimeout(ctx, handOver)
		defer cancel()
		_ = s.MoveLeader(ctx, s.Lead(), m.ID()) // any leader will do
	}
}

package overview

import (
	"cmp"
	"context"
	"io/fs"
	"slices"

	"github.com/fallow/fallow/internal/census"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

// Cluster serves the calls about nodes, tenants and queues. It lacks those that change users
// and settings, which are for the first subcluster alone.
type Cluster struct {
	wire.UnimplementedClusterServer
	Session *federation.Session
}

// Status implements wire.ClusterServer. The federation is writable if all of it is.
func (c Cluster) Status(ctx context.Context, req *wire.Empty) (*wire.ClusterStatus, error) {
	parts, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.Status, req))
	if err != nil {
		return nil, err
	}
	all := &wire.ClusterStatus{Cluster: parts[0].reply.Cluster, Policy: parts[0].reply.Policy, Writable: len(absent) == 0, Absent: absent}
	for _, p := range parts {
		p.reply.Subcluster = p.subcluster
		all.Parts, all.Repairs, all.Writable = append(all.Parts, p.reply), all.Repairs+p.reply.Repairs, all.Writable && p.reply.Writable
	}
	return all, nil
}

// Nodes implements wire.ClusterServer.
func (c Cluster) Nodes(ctx context.Context, req *wire.Empty) (*wire.NodeList, error) {
	parts, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.Nodes, req))
	all, live := &wire.NodeList{Absent: absent}, map[string]bool{}
	for _, p := range parts {
		all.Nodes = append(all.Nodes, p.reply.Nodes...)
	}
	for _, n := range all.Nodes {
		live[n.Name] = live[n.Name] || n.State == "live"
	}
	// The subcluster that a node has left takes a moment to forget it.
	all.Nodes = slices.DeleteFunc(all.Nodes, func(n *wire.Node) bool { return live[n.Name] && n.State != "live" })
	slices.SortStableFunc(all.Nodes, func(a, b *wire.Node) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}

// Order implements wire.ClusterServer.
func (c Cluster) Order(ctx context.Context, req *wire.OrderRequest) (*wire.Empty, error) {
	to, err := c.subclusterOf(ctx, req.Node)
	if err != nil {
		return nil, err
	}
	return wire.NewClusterClient(c.Session.Relay(to)).Order(ctx, req)
}

// subclusterOf returns the one in which a node is live, or else the only one that knows it.
func (c Cluster) subclusterOf(ctx context.Context, node string) (string, error) {
	if name := rpc.Scope(ctx); name != "" {
		return name, nil
	}
	found, err := census.Find(ctx, c.Session, node)
	if slices.ContainsFunc(found, (*wire.Sighting).GetLive) {
		found = slices.DeleteFunc(found, func(n *wire.Sighting) bool { return !n.Live })
	}
	switch {
	case len(found) == 1:
		return found[0].Subcluster, nil
	case len(found) > 1:
		return "", fault.Newf(fs.ErrInvalid, "the subclusters %s and %s both have a node %q; choose with --subcluster", found[0].Subcluster, found[1].Subcluster, node)
	case err != nil:
		return "", fault.Newf(fault.ErrUnavailable, "no subcluster that is up has a node %q, and %v", node, err)
	}
	return mount.Main, nil // which says that there is none, if the caller may know
}

// Queues implements wire.ClusterServer. The settings are the same everywhere.
func (c Cluster) Queues(ctx context.Context, req *wire.Empty) (*wire.QueueList, error) {
	parts, absent, err := gather(ctx, c.Session, unary(wire.NewClusterClient, wire.ClusterClient.Queues, req))
	all, named := &wire.QueueList{Absent: absent}, map[string]*wire.Queue{}
	sum := func(a, b *wire.Resources) *wire.Resources {
		return &wire.Resources{MilliCores: a.GetMilliCores() + b.GetMilliCores(), Memory: a.GetMemory() + b.GetMemory()}
	}
	for _, p := range parts {
		for _, q := range p.reply.Queues {
			if total := named[q.Settings.GetName()]; total == nil {
				named[q.Settings.GetName()], all.Queues = q, append(all.Queues, q)
			} else {
				total.Jobs += q.Jobs
				total.Used, total.Demand, total.Share = sum(total.Used, q.Used), sum(total.Demand, q.Demand), sum(total.Share, q.Share)
			}
		}
	}
	return all, err
}

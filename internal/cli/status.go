package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/wire"
)

const statusPoll = 50 * time.Millisecond

type clusterStatus struct {
	Cluster        string  `json:"cluster"`
	Subcluster     string  `json:"subcluster,omitempty"` // if this is only a part of a federation
	Down           string  `json:"down,omitempty"`       // why, if that part is
	Writable       bool    `json:"writable"`
	Policy         string  `json:"policy"`
	Leader         string  `json:"leader"`
	Servers        int     `json:"servers"`
	ServersUp      int     `json:"servers_up"` // that lead, or could
	Live           int     `json:"live"`
	Busy           int     `json:"busy"` // of the live
	Silent         int     `json:"silent"`
	Dead           int     `json:"dead"`
	HeadroomCores  float64 `json:"headroom_cores"`
	AllocatedCores float64 `json:"allocated_cores"`
	SpaceUsed      int64   `json:"space_used"`
	SpaceFree      int64   `json:"space_free"`
	Repairs        int64   `json:"repairs"`

	Subclusters []*clusterStatus `json:"subclusters,omitempty"` // through a router
}

func (a *app) statusCommand() *cobra.Command {
	var wait time.Duration
	var nodes, servers int
	cmd := command("status", "Show the cluster's health", "fallow status\nfallow status --wait 30s --nodes 6",
		func(ctx context.Context, _ []string) error {
			s, err := a.awaitStatus(ctx, wait, nodes, servers)
			if s == nil {
				return err
			}
			return errors.Join(err, a.print(s, func() {
				fields(a.stdout, "Cluster", s.Cluster, "Subcluster", s.Subcluster, "Writable", s.Writable, "Policy", s.Policy,
					"Servers", s.servers(),
					"Nodes", fmt.Sprintf("%d live (%d busy), %d silent, %d dead", s.Live, s.Busy, s.Silent, s.Dead),
					"Cores", fmt.Sprintf("%.1f in use of %.1f that tenants leave", s.AllocatedCores, s.HeadroomCores),
					"Space", size.Format(s.SpaceUsed)+" used, "+size.Format(s.SpaceFree)+" free",
					"Repairs", count(s.Repairs, "block")+" waiting")
				if len(s.Subclusters) > 0 {
					fmt.Fprintln(a.stdout)
					table(a.stdout, s.Subclusters, "SUBCLUSTER STATE LEADER SERVERS LIVE SILENT DEAD STORED FREE REPAIRS", (*clusterStatus).cells)
				}
			}))
		})
	cmd.Flags().DurationVar(&wait, "wait", 0, "wait this long for the cluster to be ready")
	cmd.Flags().IntVar(&nodes, "nodes", 0, "fail unless this many nodes are live")
	cmd.Flags().IntVar(&servers, "servers", 0, "fail unless this many servers are up")
	return a.scoped(a.listing(cmd))
}

func (s *clusterStatus) servers() string {
	if len(s.Subclusters) > 1 {
		return fmt.Sprintf("%d of %d up", s.ServersUp, s.Servers)
	}
	return fmt.Sprintf("%d of %d up, led by %s", s.ServersUp, s.Servers, s.Leader)
}

func (s *clusterStatus) cells() []any {
	state := "up"
	if s.Down != "" {
		return []any{s.Subcluster, "down", "-", "-", "-", "-", "-", "-", "-", "-"}
	} else if !s.Writable {
		state = "not writable"
	}
	return []any{
		s.Subcluster, state, s.Leader, fmt.Sprintf("%d of %d", s.ServersUp, s.Servers), s.Live, s.Silent, s.Dead, size.Format(s.SpaceUsed), size.Format(s.SpaceFree), s.Repairs,
	}
}

// awaitStatus returns the last status seen, if any, and why it is not good enough.
func (a *app) awaitStatus(ctx context.Context, wait time.Duration, nodes, servers int) (*clusterStatus, error) {
	if wait <= 0 {
		return a.status(ctx, a.patience, nodes, servers)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, wait, fmt.Errorf("the cluster is not ready after %v", wait))
	defer cancel()
	var last *clusterStatus
	for why := errors.New("no answer"); ; {
		s, err := a.status(ctx, 0, nodes, servers)
		if ctx.Err() == nil {
			last, why = s, err
			// A server that is starting has yet to write its credential file.
			if err == nil || s == nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.ErrUnavailable) {
				return s, err
			}
		}
		select {
		case <-time.After(statusPoll):
		case <-ctx.Done():
			return last, fmt.Errorf("%w: %w", context.Cause(ctx), why)
		}
	}
}

func (a *app) status(ctx context.Context, patience time.Duration, wantLive, wantServers int) (*clusterStatus, error) {
	o, err := dialOperator(a.config, patience)
	if err != nil {
		return nil, err
	}
	defer func() { _ = o.Close() }()
	resp, err := o.Status(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	nodes, err := o.nodes(ctx)
	if err != nil {
		return nil, err
	}
	servers, err := o.servers.List(ctx, &wire.Empty{})
	if err != nil {
		return nil, err
	}
	o.absent.note(slices.Concat(resp.Absent, servers.Absent)...)
	s := sumUp(resp, servers.Servers, nodes)
	for _, part := range resp.Parts {
		if name := part.Subcluster; o.absent[name] == "" {
			s.Subclusters = append(s.Subclusters, sumUp(part,
				slices.DeleteFunc(slices.Clone(servers.Servers), func(s *wire.ServerInfo) bool { return s.Subcluster != name }),
				slices.DeleteFunc(slices.Clone(nodes), func(n nodeRow) bool { return n.Subcluster != name })))
		}
	}
	var reasons []string
	for _, name := range o.absent.names() {
		s.Subclusters = append(s.Subclusters, &clusterStatus{Cluster: s.Cluster, Subcluster: name, Down: o.absent[name]})
		s.Writable, reasons = false, append(reasons, o.absent[name])
	}
	switch {
	case len(reasons) > 0:
		err = errors.New(strings.Join(reasons, "; "))
	case !s.Writable:
		err = errors.New("the server does not accept writes")
	case s.Live < wantLive:
		err = fmt.Errorf("%d of %d nodes are live", s.Live, wantLive)
	case s.ServersUp < wantServers:
		err = fmt.Errorf("%d of %d servers are up", s.ServersUp, wantServers)
	}
	return s, err
}

// sumUp takes the first leader, which in a federation is that of the first subcluster.
func sumUp(resp *wire.ClusterStatus, servers []*wire.ServerInfo, nodes []nodeRow) *clusterStatus {
	s := &clusterStatus{Cluster: resp.Cluster, Subcluster: resp.Subcluster, Writable: resp.Writable, Policy: resp.Policy, Repairs: resp.Repairs, Servers: len(servers)}
	for _, server := range servers {
		switch server.State {
		case "leader":
			s.Leader = cmp.Or(s.Leader, server.Addr)
			s.ServersUp++
		case "standby":
			s.ServersUp++
		}
	}
	for _, n := range nodes {
		switch n.State {
		case "silent":
			s.Silent++
		case "dead":
			s.Dead++
		default:
			s.Live++
			s.HeadroomCores, s.AllocatedCores = round(s.HeadroomCores+n.HeadroomCores), round(s.AllocatedCores+n.AllocatedCores)
			s.SpaceUsed, s.SpaceFree = s.SpaceUsed+n.SpaceUsed, s.SpaceFree+n.SpaceFree
			if n.Busy {
				s.Busy++
			}
		}
	}
	return s
}

package campaign

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// An operator watches the cluster from where no fault reaches.
type operator struct {
	*client.Client
	conn     *rpc.Leader
	ctx      context.Context
	stop     context.CancelFunc
	watching sync.WaitGroup

	mu        sync.Mutex
	leader    string // the host that was last seen to lead
	failovers int64
}

func newOperator(config string) (o *operator, err error) {
	o = new(operator)
	cred, err := auth.Load(config)
	if err != nil {
		return nil, err
	}
	if o.conn, err = rpc.DialLeader(cred, time.Second); err != nil {
		return nil, err
	}
	if o.Client, err = client.Dial(config, client.WithPatience(10*time.Second)); err != nil {
		return nil, errors.Join(err, o.conn.Close())
	}
	o.ctx, o.stop = context.WithCancel(context.Background())
	o.watching.Go(func() {
		for ; o.ctx.Err() == nil; time.Sleep(250 * time.Millisecond) {
			_ = o.serversUp() // for what it notes
		}
	})
	return o, nil
}

func (o *operator) close() {
	o.stop()
	o.watching.Wait()
	_ = errors.Join(o.conn.Close(), o.Close()) // they fail only if closed
}

func (o *operator) lastSeen() (leader string, failovers int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.leader, o.failovers
}

// serversUp succeeds if one server leads and the others could. It notes which leads.
func (o *operator) serversUp() error {
	list, err := wire.NewServersClient(o.conn).List(o.ctx, &wire.Empty{})
	if err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, s := range list.Servers {
		switch host, _, _ := net.SplitHostPort(s.Addr); s.State {
		case "standby":
		case "leader":
			if o.leader != "" && o.leader != host {
				o.failovers++
			}
			o.leader = host
		default:
			err = fmt.Errorf("the server at %s is %s", s.Addr, s.State)
		}
	}
	if len(list.Servers) != serverCount {
		return fmt.Errorf("there are %d servers", len(list.Servers))
	}
	return err
}

// whole succeeds if every daemon is up and every block has all its copies, so
// spread that it would outlast any one environment.
func (o *operator) whole() error {
	if err := o.serversUp(); err != nil {
		return err
	}
	nodes, err := wire.NewClusterClient(o.conn).Nodes(o.ctx, &wire.Empty{})
	if err != nil {
		return err
	} else if len(nodes.Nodes) != agentCount {
		return fmt.Errorf("there are %d nodes", len(nodes.Nodes))
	}
	for _, n := range nodes.Nodes {
		if n.State != "live" || n.Status.GetSpaceFree() == 0 {
			return fmt.Errorf("%s is %s, with %d bytes free", n.Name, n.State, n.Status.GetSpaceFree())
		}
	}
	if err := sound(o.Check(o.ctx, "/")); err != nil {
		return err
	}
	// This also counts the blocks of files that have no name yet.
	status, err := wire.NewClusterClient(o.conn).Status(o.ctx, &wire.Empty{})
	if err == nil && status.Repairs > 0 {
		return fmt.Errorf("%d blocks wait for repair", status.Repairs)
	}
	return err
}

// verified is `fallow fs check --verify`.
func (o *operator) verified() error { return sound(o.Verify(o.ctx, "/")) }

var errLost = errors.New("blocks are lost")

func sound(h client.Health, err error) error {
	switch {
	case err != nil:
		return err
	case h.Lost > 0:
		return fmt.Errorf("%w: %+v", errLost, h)
	case h.Degraded > 0 || h.Unverified > 0 || h.AtRisk.Environment > 0:
		return fmt.Errorf("the files are not in good health: %+v", h)
	}
	return nil
}

package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/blockserver"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

const (
	heartbeatInterval = time.Second
	// rivalWait is longer than a server takes to give up on this node's last run.
	rivalWait      = 15 * time.Second
	attendPatience = 10 * time.Second
	// refusedPause keeps a node that has been revoked from filling the audit log.
	refusedPause = 5 * time.Second
)

// An uplink is a node's connection to its leader.
type uplink struct {
	cred *auth.Credential
	conn atomic.Pointer[rpc.Leader]
}

// dial makes the connection, or replaces it.
func (u *uplink) dial() error {
	fresh, err := rpc.DialSubcluster(u.cred, subclusterOf(u.cred), attendPatience)
	if err != nil {
		return err
	}
	if old := u.conn.Swap(fresh); old != nil {
		_ = old.Close() // fails only if closed
	}
	return nil
}

func (u *uplink) close() { _ = u.conn.Load().Close() } // likewise

func (u *uplink) Invoke(ctx context.Context, method string, req, reply any, opts ...grpc.CallOption) error {
	return u.conn.Load().Invoke(ctx, method, req, reply, opts...)
}

func (u *uplink) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, opts ...grpc.CallOption) (grpc.ClientStream, error) {
	return u.conn.Load().NewStream(ctx, desc, method, opts...)
}

// attend keeps the node connected to the leader until ctx ends, and enrolls it again if
// its credential is refused. It gives up only if the node is refused from the start for
// something that its operator must mend.
func attend(ctx context.Context, cfg AgentConfig, leader *uplink, self inventory.Description, orders *allegiance, w *watch, blocks *blockserver.Server) error {
	cred, began, welcomed, complaint := leader.cred, time.Now(), false, ""
	for wait := new(backoff.Backoff); ; {
		err := beat(ctx, wire.NewFleetClient(leader), self, orders, w, func(welcome *wire.Welcome) {
			blocks.SetTokenKey(welcome.TokenKey)
			welcomed, complaint, wait = true, "", new(backoff.Backoff)
			cfg.Log.Info("agent is ready", "node", self.Name, "tenant", self.Tenant, "addr", self.Addr, "subcluster", subclusterOf(cred))
			if cfg.Ready != nil {
				cfg.Ready()
			}
		})
		refused := errors.Is(err, fault.ErrUnauthenticated)
		if refused && cfg.Join != "" {
			cause := err
			if err = reenroll(ctx, &cfg, cred); err == nil {
				cfg.Log.Warn("the node has enrolled again", "cause", cause)
				// The old connections would go on proving the old key.
				if err := leader.dial(); err != nil {
					return err
				}
				wait.Wait(ctx)
				continue
			}
			err = fmt.Errorf("%v; enrolling again failed: %v", cause, err) //nolint:errorlint // whatever the kind, the operator can mend it while the agent waits
		}
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // being stopped is no failure
		case !welcomed && (errors.Is(err, fs.ErrInvalid) || errors.Is(err, fs.ErrExist) && time.Since(began) > rivalWait):
			return err
		case err.Error() != complaint:
			complaint = err.Error()
			cfg.Log.Warn("out of touch with the server; trying again", "error", err)
		}
		if wait.Wait(ctx) && refused {
			select {
			case <-time.After(refusedPause):
			case <-ctx.Done():
			}
		}
	}
}

// beat sends heartbeats for one session, and returns what ended it.
func beat(ctx context.Context, fleet wire.FleetClient, self inventory.Description, orders *allegiance, w *watch, welcomed func(*wire.Welcome)) error {
	ctx, cancel := context.WithCancel(ctx)
	stream, err := fleet.Attend(ctx)
	if err != nil {
		cancel()
		return err
	}
	hello := wireHello(self)
	hello.Session = orders.swear(ctx)
	sent := make(chan struct{})
	defer func() {
		cancel()
		<-sent
	}()
	go func() {
		defer close(sent)
		ticker := time.NewTicker(heartbeatInterval)
		defer ticker.Stop()
		// Why a Send failed is for Recv to say.
		for ; stream.Send(&wire.Heartbeat{Hello: hello, Status: wireStatus(*w.status.Load())}) == nil; hello = nil {
			select {
			case <-ticker.C:
			case <-w.urgent:
			case <-ctx.Done():
				return
			}
		}
	}()
	for {
		welcome, err := stream.Recv()
		if err != nil {
			return err
		}
		welcomed(welcome)
	}
}

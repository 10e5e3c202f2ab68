package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net"

	"google.golang.org/grpc/peer"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/tenancy/history"
	"github.com/fallow/fallow/internal/tenancy/inventory"
	"github.com/fallow/fallow/internal/wire"
)

// fleet is the server's end of its agents' calls.
type fleet struct {
	wire.UnimplementedFleetServer
	*term
}

func (f fleet) Enroll(_ context.Context, req *wire.EnrollRequest) (*wire.EnrollResponse, error) {
	if err := auth.CheckName("node", req.Name); err != nil {
		return nil, err
	}
	cert, err := f.authority.Sign(auth.Identity{Role: auth.Agent, Name: req.Name}, req.PublicKey)
	return &wire.EnrollResponse{Certificate: cert}, err
}

func (f fleet) Attend(stream wire.Fleet_AttendServer) error {
	ctx := stream.Context()
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	d, err := descriptionOf(ctx, first.Hello)
	if err != nil {
		return err
	}
	conn, err := rpc.Dial(f.credential, d.Addr, auth.Agent, d.Name)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	session, err := f.nodes.Join(ctx, d, statusOf(first.Status), sessionConn{conn, first.Hello.Session})
	if err != nil {
		return err
	}
	defer session.Leave()
	if err := stream.Send(&wire.Welcome{TokenKey: f.authority.TokenKey(d.Name, d.Disk)}); err != nil {
		return err
	}

	// Only returning from here interrupts Recv, so it has a goroutine to itself.
	go func() {
		defer session.Leave()
		for {
			beat, err := stream.Recv()
			if err != nil {
				return
			}
			session.Beat(statusOf(beat.Status))
		}
	}()
	<-session.Context().Done()
	return fault.Newf(fault.ErrUnavailable, "the server has not heard from this node in time")
}

func descriptionOf(ctx context.Context, h *wire.Hello) (inventory.Description, error) {
	d := inventory.Description{
		Name: auth.Caller(ctx).Name, Tenant: h.GetTenant(), Env: h.GetEnv(), Rack: h.GetRack(), Disk: h.GetDisk(),
		Capacity: resourcesOf(h.GetCapacity()), Reserve: h.GetReserve(), Overcommit: h.GetOvercommit(), Protections: h.GetProtections(),
	}
	var err error
	d.Addr, err = reachableAt(ctx, h.GetAddr())
	return d, cmp.Or(err, checkLabels(d.Tenant, d.Env, d.Rack), history.CheckLabel("disk", d.Disk))
}

func checkLabels(tenant, env, rack string) error {
	return cmp.Or(history.CheckLabel("tenant", tenant), history.CheckLabel("environment", env), history.CheckLabel("rack", rack))
}

// reachableAt returns the address at which others can reach an agent that
// listens on addr and has made ctx's call.
func reachableAt(ctx context.Context, addr string) (string, error) {
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "", fault.Newf(fs.ErrInvalid, "the node's address: %v", err)
	}
	p, ok := peer.FromContext(ctx)
	if !ok {
		return "", errors.New("the call has no peer")
	}
	switch ip, seen := net.ParseIP(host), p.Addr.(*net.TCPAddr).IP; {
	case ip.IsUnspecified():
		host = seen.String()
	case ip.IsLoopback() && !seen.IsLoopback() && !seen.Equal(p.LocalAddr.(*net.TCPAddr).IP):
		return "", fault.Newf(fs.ErrInvalid, "the agent listens on %s, where other machines cannot reach it; use --listen %s", addr, seen)
	}
	return net.JoinHostPort(host, port), nil
}

func statusOf(s *wire.NodeStatus) inventory.Status {
	return inventory.Status{
		Usage: tenancy.Usage{CPU: s.GetCpu(), Memory: s.GetMemory()}, Trouble: s.GetTrouble(),
		Headroom: resourcesOf(s.GetHeadroom()), Busy: s.GetBusy(),
		SpaceUsed: s.GetSpaceUsed(), SpaceFree: s.GetSpaceFree(), SpaceOver: s.GetSpaceOver(), DiskQueue: s.GetDiskQueue(), Damage: s.GetDamage(),
	}
}

func wireStatus(s inventory.Status) *wire.NodeStatus {
	return &wire.NodeStatus{
		Cpu: s.Usage.CPU, Memory: s.Usage.Memory, Trouble: wire.Text(s.Trouble), Headroom: wireResources(s.Headroom), Busy: s.Busy,
		SpaceUsed: s.SpaceUsed, SpaceFree: s.SpaceFree, SpaceOver: s.SpaceOver, DiskQueue: s.DiskQueue, Damage: s.Damage,
	}
}

func wireHello(d inventory.Description) *wire.Hello {
	return &wire.Hello{
		Tenant: d.Tenant, Env: d.Env, Rack: d.Rack, Addr: d.Addr, Disk: d.Disk,
		Capacity: wireResources(d.Capacity), Reserve: d.Reserve, Overcommit: d.Overcommit, Protections: d.Protections,
	}
}

func resourcesOf(r *wire.Resources) tenancy.Resources {
	return tenancy.Resources{MilliCores: r.GetMilliCores(), Memory: r.GetMemory()}
}

func wireResources(r tenancy.Resources) *wire.Resources {
	return &wire.Resources{MilliCores: r.MilliCores, Memory: r.Memory}
}

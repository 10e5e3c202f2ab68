package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net"
	"slices"
	"strconv"

	"google.golang.org/grpc/peer"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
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

func (f fleet) Assign(ctx context.Context, req *wire.AssignRequest) (*wire.Assignment, error) {
	return f.census.Assign(ctx, req)
}

func (f fleet) Seek(_ context.Context, req *wire.NodeNames) (*wire.Sightings, error) {
	return f.census.Seek(req.Names), nil
}

func (f fleet) Enroll(ctx context.Context, req *wire.EnrollRequest) (*wire.EnrollResponse, error) {
	resp := new(wire.EnrollResponse)
	return resp, f.journal.Update(ctx, func(tx *journal.Tx) error {
		id, err := f.directory.Enroll(tx, req.Name, auth.Caller(ctx))
		if id.Subcluster = unlessMain(f.mounts.Self()); err == nil {
			resp.Certificate, err = f.authority.Sign(id, req.PublicKey, auth.Lasting(f.Access.life()))
		}
		return err
	})
}

// claim makes a credential that attends for the first time the only one of its node.
// Anybody with the join file can get one for any name, so it must wait for the node to be away.
func (f fleet) claim(ctx context.Context, id auth.Identity) error {
	if f.directory.NodeSerial(id.Name) == id.Serial {
		return nil
	}
	if rival := f.nodes.Session(id.Name); rival != nil {
		return fault.Newf(fs.ErrExist, "a node named %q is already connected, at %s; give each agent its own --name", id.Name, rival.Addr)
	}
	awaited := func(n inventory.Node) bool { return n.Name == id.Name && n.LastSeen.IsZero() }
	if f.nodes.Settling() && slices.ContainsFunc(f.nodes.Nodes(), awaited) {
		return fault.Newf(fault.ErrUnavailable, "the server has just started, and a node of this name may be on its way")
	}
	if err := f.census.CheckFree(ctx, id.Name); err != nil {
		return err
	}
	return f.journal.Update(ctx, func(tx *journal.Tx) error { return f.directory.Claim(tx, id) })
}

// tokenKey differs from one credential of a node to the next, so that whoever enrolls
// under its name and claims to have its disk does not learn the key to its blocks.
func (t *term) tokenKey(node, disk string) []byte {
	return t.keyFor(node, disk, t.directory.NodeSerial(node))
}

func (t *term) keyFor(node, disk string, serial uint64) []byte {
	return t.authority.TokenKey(node, disk+"\x00"+strconv.FormatUint(serial, 10))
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
	caller := auth.Caller(ctx)
	if err := f.claim(ctx, caller); err != nil {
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
	// A revocation ends the session that it finds, but there was none until now.
	if _, err := f.identify(ctx, caller); err != nil {
		return err
	}
	if err := stream.Send(&wire.Welcome{TokenKey: f.keyFor(d.Name, d.Disk, caller.Serial)}); err != nil {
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
			if _, err := f.identify(ctx, caller); err != nil {
				return
			}
			session.Beat(statusOf(beat.Status))
		}
	}()
	<-session.Context().Done()
	if _, err := f.identify(ctx, caller); err != nil {
		return err
	}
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

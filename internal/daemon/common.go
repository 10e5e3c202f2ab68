package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/bulletin"
	"github.com/fallow/fallow/internal/census"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// commonMethods change what all subclusters have in common, and so are the first one's.
var commonMethods = []string{
	wire.Cluster_AddUser_FullMethodName, wire.Access_SetUser_FullMethodName, wire.Access_RemoveUser_FullMethodName, wire.Access_RevokeUser_FullMethodName,
	wire.Access_RevokeNode_FullMethodName, wire.Access_ReadmitNode_FullMethodName, wire.Access_Rotate_FullMethodName, wire.Access_GrantToken_FullMethodName,
	wire.Cluster_SetQueue_FullMethodName, wire.Cluster_RemoveQueue_FullMethodName, wire.Files_SetTrash_FullMethodName,
}

// openCommon gives the first subcluster's term its board, and another's its copy.
func (t *term) openCommon(ctx context.Context) error {
	t.census = &census.Census{Session: t.session, Nodes: t.nodes, Directory: t.directory, Forgot: t.catalog.Outdate, Log: t.Log}
	if t.mounts.Self() == mount.Main {
		t.board = bulletin.NewBoard(t.journal)
		t.directory.Changed = t.board.Post
		return nil
	}
	t.reader = &bulletin.Reader{
		Subcluster: t.mounts.Self(), Source: wire.NewAccessClient(t.session.Conn(mount.Main)),
		Journal: t.journal, Directory: t.directory, Jobs: t.jobs, Rotated: t.followRotation, Revoked: t.expel, Log: t.Log,
	}
	return t.reader.CatchUp(ctx)
}

func (t *term) followCommon(ctx context.Context) error {
	if t.reader == nil {
		return nil
	}
	return t.reader.Run(ctx)
}

func (a access) Follow(ctx context.Context, req *wire.FollowRequest) (*wire.Bulletin, error) {
	if a.board == nil {
		return nil, fault.Newf(fs.ErrInvalid, "only the subcluster %s can be followed", mount.Main)
	} else if _, err := a.session.Table().Subcluster(req.Subcluster); err != nil {
		return nil, err
	}
	rpc.Yield(ctx)
	return a.board.Follow(ctx, req)
}

// others returns the names of the other subclusters.
func (t *term) others() []string {
	return slices.DeleteFunc(t.session.Table().Names(), func(name string) bool { return name == t.mounts.Self() })
}

// common registers services so that their commonMethods take effect in all subclusters.
type common struct {
	server grpc.ServiceRegistrar
	*term
}

func (c common) RegisterService(service *grpc.ServiceDesc, impl any) {
	desc := *service
	desc.Methods = slices.Clone(desc.Methods)
	for i, m := range service.Methods {
		method := "/" + desc.ServiceName + "/" + m.MethodName
		if !slices.Contains(commonMethods, method) {
			continue
		}
		// The interceptor is the audit log's.
		desc.Methods[i].Handler = func(impl any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
			return m.Handler(impl, ctx, decode, func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
				return intercept(ctx, req, info, func(ctx context.Context, req any) (any, error) { return c.call(ctx, method, req, handle) })
			})
		}
	}
	c.server.RegisterService(&desc, impl)
}

func (c common) call(ctx context.Context, method string, req any, handle grpc.UnaryHandler) (any, error) {
	if c.board == nil {
		reply := new(wire.Empty) // which keeps the fields that it does not know
		return reply, c.session.Relay(mount.Main).Invoke(ctx, method, req, reply)
	}
	reply, err := handle(ctx, req)
	if err != nil {
		return nil, err
	}
	// The directory posts its own changes.
	switch req := req.(type) {
	case *wire.QueueSettings:
		c.board.Post(record.Queues.Str(req.Name))
	case *wire.QueueRef:
		c.board.Post(record.Queues.Str(req.Name))
	case *wire.SetTrashRequest:
		c.board.Post(record.TrashConfig)
	}
	rpc.Yield(ctx)
	bounded, cancel := c.session.Bounded(ctx, mount.Main)
	defer cancel()
	if behind := c.board.Await(bounded, c.others(), func(name string) bool { return c.session.Leader(name) != nil }); len(behind) > 0 {
		audit.Note(ctx, "pending", behind)
		c.Log.Warn("some subclusters will apply a change only once they are back in touch", "call", method, "subclusters", behind)
	}
	return reply, nil
}

// federatedAdmin is the one for whom the mirror says what the federation has here.
var federatedAdmin = auth.Identity{Role: auth.User, Name: auth.Admin.Name, Admin: true, Federated: true}

// makeHome makes a user's home, if this subcluster holds that.
func (t *term) makeHome(tx *journal.Tx, user string) error {
	at, who := t.mounts.At(tx.View).Resolve(namespace.Home(user)), federatedAdmin
	if at.Subcluster != t.mounts.Self() {
		return fault.Newf(fault.ErrElsewhere, "%s is in the subcluster %s", namespace.Home(user), at.Subcluster)
	}
	who.Federated = !at.Own
	if err := t.mounts.Write(tx.View, who, at.Path); err != nil {
		return err
	}
	return namespace.MakeHome(tx, at.Path, user)
}

func (a access) MakeHome(ctx context.Context, req *wire.UserRef) (*wire.Empty, error) {
	if err := auth.CheckName("user", req.Name); err != nil {
		return nil, err
	}
	return &wire.Empty{}, a.journal.Update(ctx, func(tx *journal.Tx) error { return a.makeHome(tx, req.Name) })
}

// orderHome has a user's home made wherever it lies. It waits out a change of leader or of
// the table there, and then returns a warning: the user is of use without a home.
func (t *term) orderHome(ctx context.Context, user string) (warning string, err error) {
	ctx, cancel := t.session.Bounded(ctx, t.session.Table().Resolve(namespace.Home(user)).Subcluster)
	defer cancel()
	for wait := new(backoff.Backoff); ; {
		if holder := t.session.Table().Resolve(namespace.Home(user)).Subcluster; holder == t.mounts.Self() {
			_, err = access{term: t}.MakeHome(ctx, &wire.UserRef{Name: user})
		} else {
			_, err = wire.NewAccessClient(t.session.Conn(holder)).MakeHome(ctx, &wire.UserRef{Name: user})
		}
		if err == nil || errors.Is(err, fault.ErrMoving) { // for which the client waits
			return "", err
		}
		if passing := errors.Is(err, fault.ErrUnavailable) || errors.Is(err, fault.ErrElsewhere); !passing || !wait.Wait(ctx) {
			return fmt.Sprintf("%s could not be made (%v); to try again, run `fallow users add %s`", namespace.Home(user), err, user), nil
		}
	}
}

// checkQueueIdle refuses to remove a queue that has jobs in another subcluster that is up.
func (t *term) checkQueueIdle(ctx context.Context, queue string) error {
	_, errs := federation.Each(t.others(), func(name string) (struct{}, error) {
		ctx, cancel := census.Brief(ctx, t.session, name)
		defer cancel()
		list, _ := wire.NewClusterClient(t.session.Relay(name)).Queues(ctx, &wire.Empty{}) // the jobs of one that is down run to their end
		if slices.ContainsFunc(list.GetQueues(), func(q *wire.Queue) bool { return q.Settings.GetName() == queue && q.Jobs > 0 }) {
			return struct{}{}, fault.Newf(fault.ErrNotEmpty, "queue %q has jobs that have not ended, in the subcluster %s; wait for them or cancel them", queue, name)
		}
		return struct{}{}, nil
	})
	return cmp.Or(errs...)
}

// addressesOfOthers returns what a join file says of the other subclusters.
func (t *term) addressesOfOthers() map[string]*wire.Addresses {
	others := map[string]*wire.Addresses{}
	for _, s := range t.session.Table().Subclusters {
		if s.Name != t.mounts.Self() {
			others[s.Name] = &wire.Addresses{Servers: s.Servers}
		}
	}
	return others
}

package daemon_test

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/wire"
)

// decisions says who may call each method on a server. A new one goes here and in rules.go.
var decisions = []struct{ service, methods, callers string }{
	{"Signpost", "Watch", "admin user task agent agent.join server server.join revoked"},
	{"Files", "Stat List Summarize Locate Check Mkdir Rename Remove SetAttributes GetQuota ListTrash Restore EmptyTrash", "admin user task"},
	{"Files", "Create Append Allocate Reclaim Commit Abort Renew Handover Entrances Recover", "admin user task"},
	{"Files", "SetQuota SetTrash", "admin user"},
	{"Files", "Truncate Concat GetXattrs SetXattr CheckAccess", "admin user task"},
	{"Jobs", "Submit Query Get List Attempts Log Cancel Why Answers DiscardAnswers", "admin user"},
	{"Jobs", "ListSchedules GetSchedule PauseSchedule ResumeSchedule RemoveSchedule", "admin user"},
	{"Cluster", "Status Nodes Tenants History Queues", "admin user"},
	{"Cluster", "Order Import AddUser SetQueue RemoveQueue", "admin"},
	{"Access", "Renew", "admin user agent"},
	{"Access", "GetUser OwnToken", "admin user"},
	{"Access", "ListUsers SetUser RemoveUser RevokeUser RevokeNode ReadmitNode Rotate Audit GrantToken", "admin"},
	{"Access", "AwaitEditions Follow MakeHome", "server"},
	{"Servers", "List", "admin user server"},
	{"Servers", "Snapshot", "admin server"},
	{"Servers", "Remove", "admin"},
	{"Servers", "Join", "server.join"},
	{"Mounts", "List Migrations Subclusters Balancing", "admin user"},
	{"Mounts", "Add Remove Move Cancel RemoveSubcluster Rebalance SetBalancing", "admin"},
	{"Store", "Read Beat Swap", "server"},
	{"Subcluster", "Await Table Survey Export Copy Staged Assemble Deliver", "server"},
	{"Subcluster", "Rehearse Recall", ""}, // but for a call that a server relays
	{"Workspace", "Inspect Prepare", ""},  // likewise
	{"Fleet", "Assign", "agent agent.join"},
	{"Fleet", "Seek", "server"},
	{"Fleet", "Enroll", "agent.join"},
	{"Fleet", "Attend", "agent"},
	// These are an agent's, which takes calls only from its leader.
	{"Replicas", "Inventory Fetch Verify Delete Trim", ""},
	{"Tasks", "Run Stream", ""},
}

func TestEveryMethodIsForThoseWhoNeedIt(t *testing.T) {
	decided := map[string][]string{}
	for _, d := range decisions {
		for method := range strings.FieldsSeq(d.methods) {
			decided["/fallow.v1."+d.service+"/"+method] = strings.Fields(d.callers)
		}
	}
	protoregistry.GlobalFiles.RangeFilesByPackage("fallow.v1", func(f protoreflect.FileDescriptor) bool {
		for i := range f.Services().Len() {
			service := f.Services().Get(i)
			for j := range service.Methods().Len() {
				if method := "/" + string(service.FullName()) + "/" + string(service.Methods().Get(j).Name()); decided[method] == nil {
					t.Errorf("nobody has decided who may call %s", method)
				}
			}
		}
		return true
	})

	c := startSite(t, 0, daemon.ServerConfig{})
	user, revoked := c.add("etl"), c.add("gone")
	c.ok(c.admin.RevokeUser(t.Context(), &wire.RevokeUserRequest{Name: "gone"}))
	c.ok(c.as(user).submit("stages: [{name: a, run: cat}]")) // which waits for a node
	for name, cred := range map[string]*auth.Credential{
		"admin": c.load(auth.AdminFile), "agent.join": c.load(auth.AgentJoinFile), "server.join": c.load(auth.ServerJoinFile),
		"user": user, "revoked": revoked, "agent": c.enroll("n1"),
		"task":   c.issue(auth.Identity{Role: auth.Job, Name: "etl", Job: 1}),
		"server": c.issue(auth.Identity{Role: auth.Server, Name: "other"}),
		// As after a restore, which gives out numbers again.
		"another's task": c.issue(auth.Identity{Role: auth.Job, Name: "admin", Job: 1}),
	} {
		conn := c.as(cred).conn
		for method, callers := range decided {
			err := callBare(t.Context(), conn, method)
			refused := isUnauthenticated(err) || errors.Is(err, fs.ErrPermission) && strings.Contains(err.Error(), "may not call")
			if want := slices.Contains(callers, name) || method == wire.Signpost_Watch_FullMethodName; refused == want {
				t.Errorf("%s calling %s: let in should be %v, but the error is %v", name, method, want, err)
			}
		}
	}
}

func TestATicketLetsANodeDoOneThing(t *testing.T) {
	t.Parallel()
	c := startSite(t, 0, daemon.ServerConfig{})
	user := c.add("etl")
	authority := sure(auth.ParseAuthority(sure(os.ReadFile(filepath.Join(filepath.Dir(c.Admin()), "authority.pem")))))
	signed := sure(ticket.Issue(authority, user.Identity, time.Now().Add(time.Hour), &wire.Ticket{Path: "/user/etl/f", Holder: "h"}))
	ctx, node := ticket.Show(t.Context(), signed), c.as(c.enroll("n1")).conn
	create := func(conn grpc.ClientConnInterface, path string) error {
		return failure(wire.NewFilesClient(conn).Create(ctx, &wire.CreateRequest{Path: path, Holder: "h"}))
	}
	if err := create(node, "/user/etl/f"); err != nil {
		t.Fatal(err)
	}
	c.refused(create(node, "/user/etl/g"), fs.ErrPermission, "not for this")
	c.refused(create(c.as(c.add("web")).conn, "/user/etl/f"), fs.ErrPermission, "may not call")
	c.refused(callBare(ctx, node, wire.Jobs_Submit_FullMethodName), fs.ErrPermission, "may not call")
	c.ok(c.admin.RevokeUser(t.Context(), &wire.RevokeUserRequest{Name: "etl"}))
	c.refused(create(node, "/user/etl/f"), fault.ErrUnauthenticated, "revoked")
}

func TestAClaimedNameIsGoodOnlyForFiles(t *testing.T) {
	t.Parallel()
	c := startSite(t, 0, daemon.ServerConfig{})
	gateway := c.as(c.issue(auth.Identity{Role: auth.Server, Name: "other"})).conn
	ctx := rpc.Relay(auth.NewContext(t.Context(), auth.Identity{Role: auth.Claimed, Name: "admin"}), &wire.Relay{Subcluster: "main"})
	for _, d := range decisions[1:] {
		for method := range strings.FieldsSeq(d.methods) {
			want := d.service == "Files" && method != "SetTrash" || d.service == "Cluster" && (method == "Status" || method == "Nodes") ||
				method == "Rehearse" || method == "Recall" // as a router does for calls about files
			err := callBare(ctx, gateway, "/fallow.v1."+d.service+"/"+method)
			if refused := err != nil && strings.Contains(err.Error(), "may not call"); refused == want {
				t.Errorf("%s.%s: let in should be %v, but the error is %v", d.service, method, want, err)
			}
		}
	}
}

// callBare makes a call of any shape with a request that asks for nothing.
func callBare(ctx context.Context, conn grpc.ClientConnInterface, method string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var req any = &wire.Empty{}
	if method == wire.Access_AwaitEditions_FullMethodName {
		req = &wire.Editions{Files: map[string]uint64{"no need to wait": 1}}
	}
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, method)
	if err != nil {
		return err
	}
	_ = stream.SendMsg(req) // RecvMsg says why not
	return stream.RecvMsg(&wire.Empty{})
}

package daemon_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

func TestRightsAreThoseOfTheMoment(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	c.Must(errors.Join(c.Client.MkdirAll(ctx, "/team/in", 0o770), c.Client.Chmod(ctx, "/team", 0o770), c.Client.Chown(ctx, "/team", "", "analytics")))
	etl := c.as(c.add("etl", "analytics"))
	job := sure(etl.submit("stages: [{name: a, run: 'echo x', output: /team/out}]")) // which waits for a node
	task := c.as(c.issue(auth.Identity{Role: auth.Job, Name: "etl", Job: 1}))
	c.Must(errors.Join(etl.stat("/team/in"), task.stat("/team/in")))

	c.ok(c.admin.SetUser(ctx, &wire.SetUserRequest{Name: "etl", Leave: []string{"analytics"}}))
	c.refused(etl.stat("/team/in"), fs.ErrPermission, "may not enter /team")
	c.refused(task.stat("/team/in"), fs.ErrPermission, "may not enter /team")
	c.Add(daemon.AgentConfig{Name: "n1"})
	if ended := etl.awaitEnd(job.Id); !strings.Contains(ended.Error, "may not enter /team") {
		t.Errorf("a job whose owner has left the group %s: %s", ended.State, ended.Error)
	}
	if events := c.admin.events(&wire.AuditRequest{User: "etl", Call: "Create"}); len(events) == 0 || events[0].Job != 1 {
		t.Errorf("of its task's output, the audit log has %+v", events)
	}

	c.ok(c.admin.SetUser(ctx, &wire.SetUserRequest{Name: "etl", Admin: new(true)}))
	c.Must(etl.stat("/team/in"))
	c.refused(failure(etl.SetUser(ctx, &wire.SetUserRequest{Name: "admin", Admin: new(false)})), fs.ErrInvalid, "stays an admin")
	c.refused(failure(etl.RemoveUser(ctx, &wire.UserRef{Name: "admin"})), fs.ErrInvalid, "stays an admin")
	c.ok(etl.SetUser(ctx, &wire.SetUserRequest{Name: "etl", Admin: new(false)}))
	c.refused(failure(etl.ListUsers(ctx, &wire.UserRef{})), fs.ErrPermission, "may not call")
}

func TestEachFiringIsCheckedAnew(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	c.ok(c.admin.cluster.SetQueue(ctx, &wire.QueueSettings{Name: "gold", Submitters: &wire.Submitters{Names: []string{"@analytics"}}}))
	etl := c.as(c.add("etl", "analytics"))
	id := sure(etl.submit("name: often\nqueue: gold\nschedule: '@every 1s'\noverlap: allow\nstages: [{name: a, run: cat}]")).Id
	c.ok(c.admin.SetUser(ctx, &wire.SetUserRequest{Name: "etl", Leave: []string{"analytics"}}))
	awaitRefusal := func(id, want string) {
		daemontest.Eventually(t, func() error {
			s := sure(etl.jobs.GetSchedule(ctx, &wire.ScheduleRef{Id: id}))
			if !strings.HasPrefix(s.LastError, "it could not be submitted") || !strings.Contains(s.LastError, want) {
				return fmt.Errorf("the schedule is %v", s)
			}
			return nil
		})
	}
	awaitRefusal(id, `etl may not submit to the queue "gold"`)

	script := []byte("JOB export SCHEDULE '@every 1s'; COPY (SELECT 1 AS n) TO '/export.csv';")
	awaitRefusal(sure(etl.jobs.Submit(ctx, &wire.SubmitRequest{File: "export.sql", Spec: script})).Id, "etl may not write to /")
}

func TestRevocationLasts(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	leaked, kept, web, old := c.add("etl"), c.add("etl"), c.add("web"), c.add("old")
	const job, schedule = "stages: [{name: a, run: cat}]", "name: daily\nschedule: '@daily'\nstages: [{name: a, run: cat}]"
	callers := map[*auth.Credential]caller{}
	for _, cred := range []*auth.Credential{leaked, web, old} {
		callers[cred] = c.as(cred)
		c.ok(callers[cred].submit(job))
		c.ok(callers[cred].submit(schedule))
	}
	c.ok(c.admin.RevokeUser(ctx, &wire.RevokeUserRequest{Name: "etl", Serial: &leaked.Identity.Serial}))
	c.ok(c.admin.RevokeUser(ctx, &wire.RevokeUserRequest{Name: "web"}))
	c.ok(c.admin.RemoveUser(ctx, &wire.UserRef{Name: "old"}))
	c.refused(callers[old].stat("/"), fault.ErrUnauthenticated, "has been removed")
	c.add("old")
	for _, file := range []string{auth.AgentJoinFile, auth.ServerJoinFile, auth.AdminFile} {
		cred := c.load(file)
		callers[cred] = c.as(cred)
		c.ok(c.admin.Rotate(ctx, &wire.RotateRequest{File: file}))
	}
	c.admin = c.as(c.load(auth.AdminFile))
	c.enroll("n1") // with the new file

	for range 2 {
		for _, revoked := range callers {
			c.refused(revoked.stat("/"), fault.ErrUnauthenticated, "has been revoked")
			c.refused(failure(revoked.Renew(ctx, &wire.Empty{})), fault.ErrUnauthenticated, "has been revoked")
		}
		c.Must(c.as(kept).stat("/"))
		c.Must(c.as(c.issue(auth.Identity{Role: auth.Job, Name: "etl", Job: 1})).stat("/"))
		c.refused(c.as(c.issue(auth.Identity{Role: auth.Job, Name: "web", Job: 2})).stat("/"), fault.ErrUnauthenticated, "has ended")
		states := []string{c.admin.awaitEnd("job-2").State, c.admin.awaitEnd("job-3").State}
		for _, s := range sure(c.admin.jobs.ListSchedules(ctx, &wire.Empty{})).Schedules {
			states = append(states, fmt.Sprint(s.Owner, " paused ", s.Paused))
		}
		if want := []string{"cancelled", "cancelled", "etl paused false", "web paused true"}; !slices.Equal(states, want) {
			t.Errorf("jobs and schedules are %q, want %q", states, want)
		}
		c.Must(c.StopServer())
		c.Must(c.StartServer(ctx))
	}
}

func TestCredentialFilesRenewThemselves(t *testing.T) {
	t.Parallel()
	c := startSite(t, 0, daemon.ServerConfig{})
	etl := c.add("etl")
	use := func(cred *auth.Credential, mode fs.FileMode) (left time.Duration, err error) {
		path := filepath.Join(t.TempDir(), "config")
		c.Must(os.WriteFile(path, cred.Marshal(), mode))
		cl := sure(client.Dial(path))
		_, err = cl.Stat(t.Context(), "/")
		return time.Until(sure(auth.Load(path)).Life().Until), errors.Join(err, cl.Close())
	}
	for _, try := range []struct {
		what    string
		age     time.Duration
		mode    fs.FileMode
		renewed bool
	}{
		{"a young file", time.Minute, 0o600, false},
		{"an old file", time.Hour, 0o600, true},
		{"a copy of it elsewhere", time.Hour, 0o600, true},
		{"a read-only copy", time.Hour, 0o400, false},
	} {
		if left, err := use(c.aged(etl, -try.age, time.Hour), try.mode); err != nil || left > time.Hour != try.renewed {
			t.Errorf("%s has %v left, and got error %v", try.what, left, err)
		}
	}
	c.refused(failure(use(c.aged(etl, -2*time.Hour, -time.Hour), 0o600)), client.ErrUnauthenticated, "ask an admin for a new one")

	// A server that has been off for long renews its own.
	c.Must(c.StopServer())
	c.Must(os.WriteFile(c.Admin(), c.aged(c.load(auth.AdminFile), -2*time.Hour, -time.Hour).Marshal(), 0o600))
	c.Must(c.StartServer(t.Context()))
	c.Must(c.as(c.load(auth.AdminFile)).stat("/"))
}

func TestConnectionOutlivesItsCertificateOnlyIfRenewed(t *testing.T) {
	t.Parallel()
	c := startSite(t, 0, daemon.ServerConfig{})
	first, second := c.add("etl"), c.add("etl")
	connect := func(cred *auth.Credential, life time.Duration) caller {
		conn := sure(rpc.Dial(c.aged(cred, 0, life), cred.Servers()[0], auth.Server, ""))
		t.Cleanup(func() { _ = conn.Close() })
		return c.over(conn)
	}
	var renewed, neglected caller
	// On a starved machine they may expire before they have connected.
	for life := 2 * time.Second; ; life *= 2 {
		renewed, neglected = connect(first, life), connect(second, life)
		err := errors.Join(failure(renewed.Renew(t.Context(), &wire.Empty{})), neglected.stat("/"))
		if err == nil {
			break
		} else if life > time.Minute {
			t.Fatal(err)
		}
	}
	daemontest.Eventually(t, func() error {
		if err := neglected.stat("/"); !isUnauthenticated(err) || !strings.Contains(err.Error(), "expired at") {
			return fmt.Errorf("the error is %w", err)
		}
		return nil
	})
	c.Must(renewed.stat("/"))
}

// nodeFile returns the path of the first node's credential.
func (c *site) nodeFile() string { return filepath.Join(c.NodeDir("n1"), "node.conf") }

func (c *site) awaitSilence() {
	daemontest.Eventually(c.t, func() error {
		if n := sure(c.admin.cluster.Nodes(c.t.Context(), &wire.Empty{})).Nodes[0]; n.State != "silent" {
			return fmt.Errorf("the node is %s", n.State)
		}
		return nil
	})
}

func TestNodeRenewsOrEnrollsAgainAndKeepsItsBlocks(t *testing.T) {
	t.Parallel()
	c := startSite(t, 1, daemon.ServerConfig{Encryption: transfer.Always})
	c.put(c.Client, "/f", "kept")
	first := sure(auth.Load(c.nodeFile()))
	restart := func(meanwhile func()) (sameSerial bool) {
		t.Helper()
		before := sure(auth.Load(c.nodeFile()))
		c.Must(c.StopNode("n1"))
		c.awaitSilence()
		meanwhile()
		c.Must(c.StartNode(t.Context(), "n1"))
		after := sure(auth.Load(c.nodeFile()))
		if text, err := fs.ReadFile(c.Client.FS(t.Context()), "f"); string(text) != "kept" || time.Until(after.Life().Until) < 24*time.Hour {
			t.Errorf("read %q and %v, from a node whose life is %v", text, err, after.Life())
		}
		return after.Identity.Serial == before.Identity.Serial
	}
	age := func(until time.Duration) func() {
		return func() { c.Must(os.WriteFile(c.nodeFile(), c.aged(first, -2*time.Hour, until).Marshal(), 0o600)) }
	}
	if !restart(age(time.Hour)) {
		t.Error("a node that could renew has enrolled again")
	}
	if restart(age(-time.Hour)) {
		t.Error("an expired credential was renewed")
	}
	c.refused(failure(c.as(first).Renew(t.Context(), &wire.Empty{})), fault.ErrUnauthenticated, "replaced by a later one")

	c.ok(c.admin.RevokeNode(t.Context(), &wire.NodeRef{Name: "n1"}))
	c.awaitSilence()
	c.refused(failure(c.attend(sure(auth.Load(c.nodeFile())), "disk")), fault.ErrUnauthenticated, "has been revoked")
	enroll := &wire.EnrollRequest{Name: "n1", PublicKey: first.PublicKey()}
	c.refused(failure(wire.NewFleetClient(c.as(c.load(auth.AgentJoinFile)).conn).Enroll(t.Context(), enroll)), fs.ErrPermission, "has been revoked")
	if restart(func() { c.ok(c.admin.ReadmitNode(t.Context(), &wire.NodeRef{Name: "n1"})) }) {
		t.Error("readmitting a node has made its revoked credential good again")
	}
}

// attend begins a session for a node that is at the server's own address.
func (c *site) attend(cred *auth.Credential, disk string) (tokenKey []byte, err error) {
	ctx, cancel := context.WithCancel(c.t.Context())
	defer cancel()
	stream := sure(wire.NewFleetClient(c.as(cred).conn).Attend(ctx))
	_ = stream.Send(&wire.Heartbeat{Hello: &wire.Hello{Tenant: "t", Env: "e", Rack: "r", Addr: cred.Servers()[0], Disk: disk}}) // Recv says why not
	welcome, err := stream.Recv()
	return welcome.GetTokenKey(), err
}

func TestJoinFileDoesNotOpenAnotherNodesBlocks(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 1, daemon.ServerConfig{}), t.Context()
	disk := sure(c.admin.cluster.Nodes(ctx, &wire.Empty{})).Nodes[0].Hello.Disk
	own, other, hoarded := sure(auth.Load(c.nodeFile())), c.enroll("n1"), c.enroll("n2")
	c.refused(failure(c.attend(other, disk)), fs.ErrExist, "already connected")

	c.Must(c.StopNode("n1"))
	c.awaitSilence()
	key := sure(c.attend(own, disk))
	c.awaitSilence()
	if len(key) == 0 || bytes.Equal(key, sure(c.attend(other, disk))) {
		t.Error("claiming a node's name and disk gives the key to its blocks")
	}

	c.ok(c.admin.Rotate(ctx, &wire.RotateRequest{File: auth.AgentJoinFile}))
	c.refused(failure(c.attend(hoarded, "disk")), fault.ErrUnauthenticated, "a join file that has been revoked")
	c.ok(c.as(other).Renew(ctx, &wire.Empty{})) // nodes that have attended stay
}

func TestShippingRemovesNoMoreThanRemoving(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	etl := c.as(c.add("etl"))
	c.Must(c.Client.MkdirAll(ctx, "/user/etl/admins/work", 0o755))
	for _, schedule := range []string{"", "name: daily\nschedule: '@daily'\n"} {
		req := &wire.SubmitRequest{File: "job.yaml", Spec: []byte(schedule + "stages: [{name: a, run: cat}]"), Shipped: "/user/etl/admins"}
		c.refused(failure(etl.jobs.Submit(ctx, req)), fs.ErrPermission, "may not write to /user/etl/admins")
	}
}

func TestWriterGetsNoTokenToReadWithoutThatRight(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 4, daemon.ServerConfig{}), t.Context()
	etl := c.as(c.add("etl"))
	c.put(c.Client, "/inbox", "secret")
	copies := sure(c.admin.files.Locate(ctx, &wire.LocateRequest{Path: "/inbox"})).Blocks[0].Copies
	for mode, want := range map[fs.FileMode]bool{0o666: true, 0o622: false} {
		c.Must(c.Client.Chmod(ctx, "/inbox", mode))
		lease := sure(etl.files.Append(ctx, &wire.AppendRequest{Path: "/inbox"})).Lease
		a := sure(etl.files.Allocate(ctx, &wire.AllocateRequest{Lease: lease, Offset: 6, Length: 1, Replace: copies[0].Peer.Node, Source: copies[1].Peer.Node}))
		if got := slices.ContainsFunc(a.Pipeline, func(p *wire.Peer) bool { return transfer.Describe(p.Token).GetWrite().GetSource() != nil }); got != want {
			t.Errorf("with mode %o, having a token to read is %v", mode, got)
		}
		c.ok(etl.files.Abort(ctx, lease))
	}
}

func TestAuditLogSaysWhatWasReallyDone(t *testing.T) {
	t.Parallel()
	c, ctx := startSite(t, 0, daemon.ServerConfig{}), t.Context()
	cred := c.add("etl")
	etl := c.as(cred)
	c.put(c.Client, "/true", "")
	id := sure(c.admin.files.Stat(ctx, &wire.PathRequest{Path: "/true"})).Id
	c.ok(etl.files.Locate(ctx, &wire.LocateRequest{Path: "/false", File: id}))
	c.ok(etl.submit("stages: [{name: a, run: 'echo hunter2', output: /user/etl/out}]"))
	c.refused(failure(etl.submit("hunter2: 1")), fs.ErrInvalid, "hunter2")
	c.refused(failure(etl.files.Remove(ctx, &wire.RemoveRequest{Path: "/true"})), fs.ErrPermission, "")
	c.refused(failure(etl.Rotate(ctx, &wire.RotateRequest{})), fs.ErrPermission, "")
	c.Must(etl.stat("/true"))

	var got []string
	for _, e := range c.admin.events(&wire.AuditRequest{User: "etl"}) {
		if got = append(got, fmt.Sprint(e.Call, " ", e.Outcome, " ", e.Paths)); e.Credential != cred.Identity.Serial || e.From == "" || bytes.Contains(e.Line(), []byte("hunter2")) {
			t.Errorf("an event is %s", e.Line())
		}
	}
	want := []string{"Files.Locate ok [/true]", "Jobs.Submit ok [/user/etl/out]", "Jobs.Submit failed []", "Files.Remove refused [/true]", "Access.Rotate refused []"}
	if !slices.Equal(got, want) {
		t.Errorf("the events are %q, want %q", got, want)
	}
}

func TestRevocationAndItsRecordSurviveTheLeader(t *testing.T) {
	if !daemontest.Long() {
		t.Skip("it takes three servers; set FALLOW_LONG_TESTS")
	}
	t.Parallel()
	ctx, dirs := t.Context(), []string{t.TempDir(), t.TempDir(), t.TempDir()}
	c := &site{t: t, dir: dirs[0]}
	var stops []func()
	for i, dir := range dirs {
		cfg := daemon.ServerConfig{Dir: dir, Listen: "127.0.0.1:0", DeadAfter: time.Minute, Policy: scheduler.DefaultPolicy, Log: slog.New(slog.NewTextHandler(t.Output(), nil))}
		if i > 0 {
			cfg.Join = filepath.Join(dirs[0], auth.ServerJoinFile)
		}
		running, cancel := context.WithCancel(context.Background())
		ended := make(chan error)
		go func() { ended <- daemon.RunServer(running, cfg) }()
		stops = append(stops, sync.OnceFunc(func() {
			cancel()
			c.ok(nil, <-ended)
		}))
		t.Cleanup(stops[i])
		daemontest.Eventually(t, func() error { return failure(os.Stat(filepath.Join(dir, auth.AdminFile))) })
	}
	c.admin = c.as(c.load(auth.AdminFile))
	daemontest.Eventually(t, func() error {
		list := sure(wire.NewServersClient(c.admin.conn).List(ctx, &wire.Empty{})).Servers
		if slices.ContainsFunc(list, func(s *wire.ServerInfo) bool { return s.State != "leader" && s.State != "standby" }) {
			return fmt.Errorf("the servers are %v", list)
		}
		return nil
	})
	etl := c.as(c.add("etl"))
	c.ok(nil, etl.stat("/"))
	c.dir = dirs[1]
	standbys := c.as(c.load(auth.AdminFile))
	c.ok(c.admin.RevokeUser(ctx, &wire.RevokeUserRequest{Name: "etl"}))
	c.ok(standbys.Rotate(ctx, &wire.RotateRequest{File: auth.AdminFile}))
	for _, c.dir = range dirs {
		daemontest.Eventually(t, func() error { return c.as(c.load(auth.AdminFile)).stat("/") })
	}

	stops[0]()
	c.refused(etl.stat("/"), fault.ErrUnauthenticated, "has been revoked")
	c.refused(standbys.stat("/"), fault.ErrUnauthenticated, "has been revoked")
	var calls []string
	for _, e := range c.as(c.load(auth.AdminFile)).events(&wire.AuditRequest{User: "admin", Durable: true}) {
		calls = append(calls, e.Call)
	}
	if want := []string{"Cluster.AddUser", "Access.RevokeUser", "Access.Rotate"}; !slices.Equal(calls, want) {
		t.Errorf("the new leader knows of %q, want %q", calls, want)
	}
}

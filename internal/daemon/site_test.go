package daemon_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// A site is a cluster, for tests of who is let in.
type site struct {
	*daemontest.Cluster
	t     *testing.T
	dir   string // a server's
	admin caller
}

func startSite(t *testing.T, nodes int, cfg daemon.ServerConfig) *site {
	c := &site{Cluster: daemontest.Start(t, nodes, cfg), t: t}
	c.dir = filepath.Dir(c.Admin())
	c.admin = c.as(c.load(auth.AdminFile))
	return c
}

func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (c *site) ok(_ any, err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func failure(_ any, err error) error { return err }

func isUnauthenticated(err error) bool { return errors.Is(err, fault.ErrUnauthenticated) }

func (c *site) refused(err, kind error, text string) {
	c.t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		c.t.Errorf("got error %v, want %v with %q", err, kind, text)
	}
}

// load returns a copy of one of the server's files.
func (c *site) load(file string) *auth.Credential {
	return sure(auth.Parse(sure(os.ReadFile(filepath.Join(c.dir, file)))))
}

func (c *site) authority() *auth.Authority {
	return sure(auth.ParseAuthority(sure(os.ReadFile(filepath.Join(c.dir, "authority.pem")))))
}

func (c *site) issue(id auth.Identity) *auth.Credential {
	return sure(c.authority().Issue(id, c.load(auth.AdminFile).Servers()...))
}

// aged returns cred as if it had been signed, and were to expire, at these times from now.
func (c *site) aged(cred *auth.Credential, from, until time.Duration) *auth.Credential {
	life := auth.Life{From: time.Now().Add(from), Until: time.Now().Add(until)}
	return sure(cred.Renewed(sure(c.authority().Sign(cred.Identity, cred.PublicKey(), life))))
}

func (c *site) add(name string, groups ...string) *auth.Credential {
	key := sure(auth.NewKey())
	resp := sure(c.admin.cluster.AddUser(c.t.Context(), &wire.AddUserRequest{Name: name, Groups: groups, PublicKey: key.Public}))
	return sure(c.load(auth.AdminFile).As(resp.Certificate, key.PEM))
}

func (c *site) enroll(name string) *auth.Credential {
	key, join := sure(auth.NewKey()), c.load(auth.AgentJoinFile)
	resp := sure(wire.NewFleetClient(c.as(join).conn).Enroll(c.t.Context(), &wire.EnrollRequest{Name: name, PublicKey: key.Public}))
	return sure(join.As(resp.Certificate, key.PEM))
}

func (c *site) put(as *client.Client, path, text string) {
	c.t.Helper()
	w := sure(as.Create(c.t.Context(), path, nil))
	c.ok(nil, errors.Join(failure(io.WriteString(w, text)), w.Close()))
}

// A caller makes calls with one credential.
type caller struct {
	wire.AccessClient
	t       *testing.T
	conn    grpc.ClientConnInterface
	cluster wire.ClusterClient
	jobs    wire.JobsClient
	files   wire.FilesClient
}

func (c *site) as(cred *auth.Credential) caller {
	conn := sure(rpc.DialLeader(cred, time.Minute))
	c.t.Cleanup(func() { _ = conn.Close() })
	return c.over(conn)
}

func (c *site) over(conn grpc.ClientConnInterface) caller {
	return caller{wire.NewAccessClient(conn), c.t, conn, wire.NewClusterClient(conn), wire.NewJobsClient(conn), wire.NewFilesClient(conn)}
}

func (c caller) stat(path string) error {
	return failure(c.files.Stat(c.t.Context(), &wire.PathRequest{Path: path}))
}

func (c caller) submit(spec string) (*wire.JobRef, error) {
	return c.jobs.Submit(c.t.Context(), &wire.SubmitRequest{File: "job.yaml", Spec: []byte(spec)})
}

func (c caller) awaitEnd(id string) (job *wire.Job) {
	for job.GetFinished() == 0 {
		job = sure(c.jobs.Get(c.t.Context(), &wire.GetJobRequest{Id: id, Seen: job.GetVersion()}))
	}
	return job
}

func (c caller) events(req *wire.AuditRequest) (events []audit.Event) {
	req.Limit = audit.MaxLimit
	for stream := sure(c.Audit(c.t.Context(), req)); ; {
		e, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return events
		}
		events = append(events, sure(audit.Parse(sure(e, err).Json)))
	}
}

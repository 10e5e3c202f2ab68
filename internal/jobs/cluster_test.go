// Package jobs_test runs jobs on real clusters.
//
// Tasks may run as other users, so no test shares a file with one. To hold a
// job at some point, a test makes an early attempt hang, or gives a stage more
// cores than any node has until addLargeNode.
package jobs_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// hang logs a line, for awaitHang, and never ends.
const hang = "{ echo hanging >&2; sleep 86400; }"

// A cluster is a test cluster as one user sees it.
type cluster struct {
	*daemontest.Cluster
	t    *testing.T
	user *client.Client
}

func start(t *testing.T, nodes int) cluster {
	t.Parallel()
	c := daemontest.Start(t, nodes, daemon.ServerConfig{})
	return cluster{c, t, c.Client}
}

func (c cluster) addLargeNode() {
	c.Add(daemon.AgentConfig{Name: "large", Capacity: tenancy.Resources{MilliCores: 16000, Memory: 8 << 30}})
}

func (c cluster) with(credential []byte) cluster {
	c.t.Helper()
	user, err := client.New(credential)
	c.Must(err)
	c.t.Cleanup(func() { c.Must(user.Close()) })
	return cluster{c.Cluster, c.t, user}
}

// as adds a user, who owns /user/NAME.
func (c cluster) as(name string) cluster {
	c.t.Helper()
	admin, err := auth.Load(c.Admin())
	c.Must(err)
	leader, err := rpc.DialLeader(admin, time.Minute)
	c.Must(err)
	key, err := auth.NewKey()
	c.Must(err)
	resp, err := wire.NewClusterClient(leader).AddUser(c.t.Context(), &wire.AddUserRequest{Name: name, PublicKey: key.Public})
	c.Must(errors.Join(err, leader.Close()))
	cred, err := admin.As(resp.Certificate, key.PEM)
	c.Must(err)
	return c.with(cred.Marshal())
}

func (c cluster) write(path, text string, opts *client.CreateOptions) error {
	w, err := c.user.Create(c.t.Context(), path, opts)
	if err != nil {
		return err
	}
	_, err = io.WriteString(w, text)
	return errors.Join(err, w.Close())
}

func (c cluster) put(path, text string) {
	c.t.Helper()
	c.Must(c.write(path, text, &client.CreateOptions{Overwrite: true}))
}

func (c cluster) read(path string) (string, error) {
	text, err := fs.ReadFile(c.user.FS(c.t.Context()), path[1:])
	return string(text), err
}

// parts returns the files of an output, which must have nothing else.
func (c cluster) parts(dir string) (parts []string) {
	c.t.Helper()
	entries, err := c.user.ReadDir(c.t.Context(), dir)
	c.Must(err)
	for _, e := range entries {
		equal(c.t, "the start of a name in "+dir, e.Name()[:len("part-0")], "part-0")
		text, err := c.read(dir + "/" + e.Name())
		c.Must(err)
		parts = append(parts, text)
	}
	return parts
}

func (c cluster) wantParts(dir string, want ...string) {
	c.t.Helper()
	if got := c.parts(dir); !slices.Equal(got, want) {
		c.t.Errorf("%s has %.200q, want %.200q", dir, got, want)
	}
}

// wantLines checks that an output has the lines of want, in any order.
func (c cluster) wantLines(dir, want string) {
	c.t.Helper()
	got := slices.Sorted(strings.Lines(strings.Join(c.parts(dir), "")))
	if want := slices.Sorted(strings.Lines(want)); !slices.Equal(got, want) {
		c.t.Errorf("%s has %d lines, %.80q; want %d, %.80q", dir, len(got), got[:min(len(got), 5)], len(want), want[:min(len(want), 5)])
	}
}

func (c cluster) wantAbsent(path string) {
	c.t.Helper()
	_, err := c.user.Stat(c.t.Context(), path)
	is(c.t, path, err, fs.ErrNotExist)
}

func (c cluster) trySubmit(stages string) (string, error) {
	return c.user.Submit(c.t.Context(), "job.yaml", []byte("stages:"+stages))
}

func (c cluster) submit(stages string) string {
	c.t.Helper()
	id, err := c.trySubmit(stages)
	c.Must(err)
	return id
}

// await waits until a job is as ok wants it.
func (c cluster) await(id string, ok func(*client.Job) bool) (job *client.Job) {
	c.t.Helper()
	daemontest.Eventually(c.t, func() (err error) {
		if job, err = c.user.Job(c.t.Context(), id); err != nil || ok(job) {
			return err
		}
		if job.State.Ended() {
			c.t.Fatalf("the job has ended: %+v", job)
		}
		return fmt.Errorf("the job is %+v", job)
	})
	return job
}

func (c cluster) awaitEnd(id string, want client.State) *client.Job {
	c.t.Helper()
	return c.await(id, func(j *client.Job) bool { return j.State == want })
}

func (c cluster) run(stages string, want client.State) *client.Job {
	c.t.Helper()
	return c.awaitEnd(c.submit(stages), want)
}

// awaitHang returns the attempt with the given number once it has got to hang.
func (c cluster) awaitHang(id string, number int) client.Attempt {
	c.t.Helper()
	c.await(id, func(*client.Job) bool {
		return len(c.attempts(id)) >= number && strings.HasSuffix(c.log(id, number), "hanging\n")
	})
	return c.attempts(id)[number-1]
}

func (c cluster) attempts(id string) []client.Attempt {
	c.t.Helper()
	attempts, err := c.user.Attempts(c.t.Context(), id)
	c.Must(err)
	return attempts
}

// wantAttempts takes the stage and state of each, as in "map evicted, map succeeded".
func (c cluster) wantAttempts(id, want string) {
	c.t.Helper()
	var got []string
	for _, a := range c.attempts(id) {
		got = append(got, a.Stage+" "+string(a.State))
	}
	equal(c.t, "the attempts of "+id, strings.Join(got, ", "), want)
}

func (c cluster) log(id string, attempt int) string {
	c.t.Helper()
	text, err := c.user.Log(c.t.Context(), id, attempt)
	c.Must(err)
	return string(text)
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

func contains(t *testing.T, what, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%s: %.300q lacks %q", what, got, want)
		}
	}
}

func is(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

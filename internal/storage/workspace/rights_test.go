package workspace_test

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

func newLongSite(t *testing.T) site {
	if !daemontest.Long() {
		t.Skip("it takes long; set FALLOW_LONG_TESTS")
	}
	return newSite(t)
}

// as returns the site as a new user has it, once all subclusters know of that one.
func (s site) as(name string, groups ...string) site {
	key, err := auth.NewKey()
	s.Must(err)
	added, err := wire.NewClusterClient(s.Router.Conn()).AddUser(s.t.Context(), &wire.AddUserRequest{Name: name, Groups: groups, PublicKey: key.Public})
	s.Must(err)
	cred, err := auth.Load(s.Router.Admin())
	s.Must(err)
	cred, err = cred.As(added.Certificate, key.PEM)
	s.Must(err)
	c, err := client.New(cred.Marshal())
	s.Must(err)
	s.t.Cleanup(func() { _ = c.Close() }) // fails only if closed
	daemontest.Eventually(s.t, func() error {
		_, err := c.Jobs(s.t.Context())
		return err
	})
	s.Federation = s.For(s.t)
	s.Client = c
	return s
}

// failure returns why a job was refused, or has failed.
func (s site) failure(stages string) error {
	id, err := s.Client.Submit(s.t.Context(), "job.yaml", []byte("stages: ["+stages+"]"))
	if err != nil {
		return err
	}
	return s.failureOf(id)
}

func (s site) failureOf(id string) error {
	job, err := s.Client.Wait(s.t.Context(), id, nil)
	s.Must(err)
	return errors.New(job.Error)
}

func (s site) absent(p string) {
	s.t.Helper()
	if _, err := s.Client.Stat(s.t.Context(), p); !errors.Is(err, fs.ErrNotExist) {
		s.t.Errorf("%s should not be there: %v", p, err)
	}
}

func TestOutputKeepsToRightsAndQuotas(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	etl := s.as("etl", "team")
	s.put("/east/in", "x\n")
	s.put("/west/secret", "s\n")
	s.Must(errors.Join(s.Client.Chmod(ctx, "/west/secret", 0o600), s.Client.Mkdir(ctx, "/west/team", 0o775), s.Client.Chown(ctx, "/west/team", "", "team")))

	s.refused(etl.failure("{name: a, input: [/east/in, /west/secret], run: cat}"), "permission denied")
	s.refused(etl.failure("{name: a, input: /east/in, run: cat, output: /west/out}"), "permission denied")
	etl.run("east", "{name: a, input: /east/in, run: cat, output: /west/team/out}")
	for _, p := range []string{"/west/team/out", "/west/team/out/part-00000"} {
		info, err := s.Client.Stat(ctx, p)
		if s.Must(err); info.Owner() != "etl" || info.Group() != "team" {
			t.Errorf("%s belongs to %s and the group %s", p, info.Owner(), info.Group())
		}
	}
	if !daemontest.Long() {
		return
	}

	files := wire.NewFilesClient(s.Router.Conn())
	_, err := files.SetQuota(ctx, &wire.SetQuotaRequest{Path: "/west/team", MaxSpace: new(int64(100))})
	s.Must(err)
	s.refused(etl.failure("{name: a, input: /east/in, run: seq 100, output: /west/team/out, overwrite: true}, {name: b, run: echo, output: /user/etl/out}"), "quota")
	s.expect("/west/team/out", "x")
	s.absent("/user/etl/out")
	etl.run("east", "{name: a, input: /east/in, run: echo abc, output: /west/team/out, overwrite: true}")
	quota, err := files.GetQuota(ctx, &wire.PathRequest{Path: "/west/team"})
	if s.Must(err); quota.GetMaxSpace() != 100 || quota.Space != 12 || quota.Names != 3 {
		t.Errorf("the quota is %v", quota)
	}

	// A right that is lost during the copy counts, also in the job's own subcluster.
	s.Must(errors.Join(s.Client.Mkdir(ctx, "/east/team", 0o775), s.Client.Chown(ctx, "/east/team", "", "team")))
	reached, resume := s.pause("/east/team/late", record.Operation_COPYING)
	id := etl.submit("{name: a, input: /east/in, run: cat, output: /east/team/late}, {name: b, run: echo, output: /user/etl/out}")
	<-reached
	_, err = wire.NewAccessClient(s.Router.Conn()).SetUser(ctx, &wire.SetUserRequest{Name: "etl", Leave: []string{"team"}})
	s.Must(err)
	daemontest.Eventually(t, func() error {
		if err := etl.Client.Mkdir(ctx, "/east/team/probe", 0o755); !errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("east still allows it: %w", errors.Join(err, s.Client.Remove(ctx, "/east/team/probe")))
		}
		return nil
	})
	resume()
	s.refused(etl.failureOf(id), "permission denied")
	s.absent("/user/etl/out")
}

func TestTablesKeepToRights(t *testing.T) {
	s, ctx := newLongSite(t), t.Context()
	s.put("/east/raw.csv", "v\na\nb\n")
	etl, web := s.as("etl"), s.as("web")
	s.Must(etl.Client.Exec(ctx, "CREATE TABLE r AS FROM '/east/raw.csv'", nil))
	if m := s.Move("/user/etl/tables/r", "west"); m.Error != "" {
		t.Fatal(m.Error)
	}
	for _, script := range []string{"INSERT INTO r FROM '/east/raw.csv'", "INSERT OVERWRITE r FROM '/east/raw.csv'", "DROP TABLE r"} {
		s.refused(web.Client.Exec(ctx, script, nil), "permission denied")
	}
	s.Must(etl.Client.Exec(ctx, "INSERT INTO r FROM '/east/raw.csv'", nil))
	if got := s.rows(etl.Client, "SELECT v FROM r ORDER BY 1"); got != "a a b b" {
		t.Errorf("the table has %q", got)
	}
	s.Must(etl.Client.Exec(ctx, "DROP TABLE r", nil))
	s.expect("/user/etl/tables", "")
}

func TestOutputIsCodedAndOutlastsANode(t *testing.T) {
	s, ctx := newLongSite(t), t.Context()
	grow := func(name string) {
		for _, n := range []string{"-2", "-3"} {
			s.Subclusters[name].Add(daemon.AgentConfig{Name: name + n})
		}
	}
	coded := func(where, out string) {
		t.Helper()
		s.run(where, "{name: a, input: /east/in, run: seq 100000, output: "+out+"}")
		info, err := s.Client.Stat(ctx, out+"/part-00000")
		s.Must(err)
		usage, err := s.Client.Usage(ctx, out)
		if s.Must(err); info.Coding() == nil || info.Coding().String() != "2+1" || usage.Stored >= 2*info.Size() {
			t.Errorf("%s has the coding %v, and takes %+v", out, info.Coding(), usage)
		}
	}
	grow("west")
	s.awaitNodes(1, 1, 3)
	s.put("/east/in", "x\n")
	s.Must(errors.Join(s.Client.Mkdir(ctx, "/west/coded", 0o755), s.Client.SetCoding(ctx, "/west/coded", &client.Coding{Data: 2, Parity: 1})))
	coded("west", "/west/coded/near") // since east has too few nodes
	grow("east")
	s.awaitNodes(1, 3, 3)
	coded("east", "/west/coded/far")

	s.Must(s.Subclusters["west"].StopNode("west-3"))
	s.awaitNodes(1, 3, 2)
	s.run("east", "{name: a, input: /east/in, run: cat, output: /west/out}")
	s.expect("/west/out", "x")
}

package workspace_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/workspace"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

// A site is main, east and west, of which the last two hold /east and /west.
type site struct {
	*daemontest.Federation
	t *testing.T
}

func newSite(t *testing.T) site {
	t.Parallel()
	s := site{daemontest.Federate(t, 1, "east", "west"), t}
	s.Mount("/east", "east")
	s.Mount("/west", "west")
	s.awaitNodes(1, 1, 1)
	return s
}

// awaitNodes returns once every leader has heard how many nodes each subcluster has.
func (s site) awaitNodes(want ...uint32) {
	daemontest.Eventually(s.t, func() error {
		list, err := s.Mounts.Subclusters(s.t.Context(), &wire.Empty{})
		for i, sub := range list.GetSubclusters() {
			if sub.Nodes != want[i] {
				return fmt.Errorf("%s has %d nodes", sub.Name, sub.Nodes)
			}
		}
		return err
	})
}

func (s site) put(p, text string) {
	s.t.Helper()
	s.Must(s.Client.MkdirAll(s.t.Context(), filepath.Dir(p), 0o755))
	w, err := s.Client.Create(s.t.Context(), p, nil)
	s.Must(err)
	_, err = w.Write([]byte(text))
	s.Must(errors.Join(err, w.Close()))
}

// expect checks the words of all files under dir, in any order.
func (s site) expect(dir, want string) {
	s.t.Helper()
	var words []string
	files := s.Client.FS(s.t.Context())
	s.Must(fs.WalkDir(files, dir[1:], func(p string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		text, err := fs.ReadFile(files, p)
		words = append(words, strings.Fields(string(text))...)
		return err
	}))
	if slices.Sort(words); strings.Join(words, " ") != want {
		s.t.Errorf("%s holds %q, want %q", dir, words, want)
	}
}

func (s site) submit(stages string) string {
	s.t.Helper()
	id, err := s.Client.Submit(s.t.Context(), "job.yaml", []byte("stages: ["+stages+"]"))
	s.Must(err)
	return id
}

// await returns the subcluster of a job, which must succeed.
func (s site) await(id string) string {
	s.t.Helper()
	job, err := s.Client.Wait(s.t.Context(), id, nil)
	if s.Must(err); job.State != client.Succeeded {
		s.t.Fatalf("%s has ended as %s: %s", id, job.State, job.Error)
	}
	return []string{"main", "east", "west"}[record.Issuer(record.ParseSerial(strings.TrimPrefix(id, "job-")))]
}

func (s site) run(where, stages string) {
	s.t.Helper()
	if got := s.await(s.submit(stages)); got != where {
		s.t.Errorf("%s has run in %s, want %s", stages, got, where)
	}
}

func (s site) refused(err error, want string) {
	s.t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		s.t.Errorf("got %v, want %q", err, want)
	}
}

// pause holds a publication of p at a step, the first time that it gets there. It cannot tell
// clusters apart, so no other test may publish p.
func (s site) pause(p string, at record.Operation_Step) (reached <-chan struct{}, resume func()) {
	there, resumed := make(chan struct{}), make(chan struct{})
	workspace.Steps.Store(p, func(ctx context.Context, step record.Operation_Step) {
		if step == at {
			workspace.Steps.Delete(p)
			close(there)
			select {
			case <-resumed:
			case <-ctx.Done():
			}
		}
	})
	return there, func() { close(resumed) }
}

func TestJobsReadAndWriteAnyPath(t *testing.T) {
	s := newSite(t)
	s.Mount("/spread", "main", "east", "west")
	s.Mount("/in/far", "west")
	s.put("/in/a", "a\n")
	s.put("/in/far/b", "bbbb\n")
	s.put("/east/c", "c\n")
	for _, m := range []*wire.Mount{{Path: "/link", Alias: "/in/far"}, {Path: "/in/skipped", Alias: "/east"}, {Path: "/root", RootOf: "east"}} {
		_, err := s.Mounts.Add(t.Context(), m)
		s.Must(err)
	}

	s.run("west", `{name: a, input: [/in, /link/*], run: cat, output: /east/out}, {name: b, input: /e*/c, run: cat, output: /link/out}, {name: c, run: echo d, output: /root/own}`)
	s.expect("/east/out", "a bbbb")
	s.expect("/in/far/out", "c")
	s.expect("/root/own", "d")

	s.run("main", `{name: a, tasks: 6, run: echo $FALLOW_TASK, output: /spread}`)
	s.expect("/spread", "0 1 2 3 4 5")
	_, err := s.Client.Submit(t.Context(), "job.yaml", []byte("stages: [{name: a, run: echo, output: /spread}]"))
	s.refused(err, "something is there already")
	s.run("east", `{name: a, input: /east/c, run: cat, output: /in, overwrite: true}`)
	s.expect("/in/far", "")
	s.expect("/in/part-00000", "c")

	jobs, err := s.Client.Jobs(t.Context())
	if s.Must(err); !strings.HasPrefix(jobs[0].ID, "job-2.") || !slices.IsSortedFunc(jobs, func(a, b *client.Job) int { return a.Submitted.Compare(b.Submitted) }) {
		t.Errorf("the jobs are listed out of order, from %s", jobs[0].ID)
	}
}

func TestShippedFilesAndSchedules(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.put("/east/in", "e\n")
	s.put("/west/table", "w\n")
	local := filepath.Join(t.TempDir(), "word")
	s.Must(os.WriteFile(local, []byte("local\n"), 0o600))
	submit := func(head, input, output string) string {
		text := fmt.Sprintf("%s\nfiles: [word, 'fallow:/west/table']\nstages: [{name: a, input: %s, run: cat - word table, output: %s, overwrite: true}]", head, input, output)
		id, err := s.Client.SubmitWith(ctx, "job.yaml", []byte(text), client.SubmitOptions{Files: map[string]string{"word": local}})
		s.Must(err)
		return id
	}
	s.await(submit("", "/east/in", "/east/once"))
	s.expect("/east/once", "e local w")

	first := submit("name: often\nschedule: '@yearly'", "/east/in", "/east/out")
	if again := submit("name: often\nschedule: '@every 1s'", "/west/table", "/out"); again != first || !strings.HasPrefix(first, "schedule-1.") {
		t.Errorf("the schedule is %s, and then %s", first, again)
	}
	daemontest.Eventually(t, func() error {
		_, err := s.Client.Stat(ctx, "/out")
		return err
	})
	s.Must(s.Client.RemoveSchedule(ctx, "often"))
	daemontest.Eventually(t, func() error {
		if left, err := fs.ReadDir(s.Client.FS(ctx), "user/admin"); err != nil || len(left) > 0 {
			return fmt.Errorf("the home still has %v: %w", left, err)
		}
		return nil
	})
	s.expect("/out", "local w w")
}

func TestOutputAppearsOnceWhoeverStops(t *testing.T) {
	t.Parallel()
	steps := []record.Operation_Step{record.Operation_COPYING, record.Operation_FROZEN, record.Operation_SWITCHED}
	for _, stopped := range []string{"east", "west", "main"} {
		for _, step := range steps {
			if !daemontest.Long() && (stopped != "east" || step != record.Operation_SWITCHED) {
				continue
			}
			t.Run(fmt.Sprint(stopped, "_", step), func(t *testing.T) {
				s, out := newSite(t), fmt.Sprint("/out-", stopped, step)
				s.put("/east/in", "x\n")
				reached, resume := s.pause(out, step)
				id := s.submit(fmt.Sprintf(`{name: a, input: /east/in, run: cat, output: %s}, {name: b, run: echo y, output: /west/out}`, out))
				<-reached
				s.Must(s.Subclusters[stopped].StopServer())
				resume()
				s.Must(s.Subclusters[stopped].StartServer(t.Context()))
				s.await(id)
				s.expect(out, "x")
				s.expect("/west/out", "y")
			})
		}
	}
}

func TestOutputThatIsRefusedAppearsNowhere(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.put("/east/in", "x\n")
	reached, resume := s.pause("/east/refused", record.Operation_COPYING)
	id := s.submit(`{name: a, input: /east/in, run: cat, output: /east/refused}, {name: b, run: echo y, output: /west/out}`)
	<-reached
	s.put("/west/out/taken", "z")
	resume()
	job, err := s.Client.Wait(ctx, id, nil)
	s.Must(err)
	s.refused(errors.New(job.Error), `stage "b": output /west/out: it already exists`)
	if _, err := s.Client.Stat(ctx, "/east/refused"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the other output: %v", err)
	}
	s.put("/east/refused", "no longer frozen")
}

func TestJobsSurviveMoves(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.put("/moved/in/a", "x\n")
	s.put("/moved/out/old", "old\n")

	// Its tasks fit on no node until both folders have moved.
	id := s.submit(`{name: a, input: /moved/in, cores: 2, memory: 7GiB, slice: 1MiB, run: cat, output: /moved/out, overwrite: true}`)
	for _, m := range []*wire.Migration{s.Move("/moved/in", "east"), s.Move("/moved/out", "west")} {
		if m.Error != "" {
			t.Fatal(m.Error)
		}
	}
	reached, resume := s.pause("/moved/out", record.Operation_COPYING)
	s.Subclusters["main"].Add(daemon.AgentConfig{Name: "large", Capacity: tenancy.Resources{MilliCores: 4000, Memory: 32 << 30}})
	<-reached
	s.expect("/moved/out", "old")
	resume()
	s.await(id)
	s.expect("/moved/out", "x")
	if attempts, err := s.Client.Attempts(ctx, id); err != nil || len(attempts) != 1 {
		t.Errorf("its attempts are %v: %v", attempts, err)
	}
}

func TestSubclustersThatAreOutOfAction(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.Must(s.Subclusters["main"].StopNode("main-1"))
	s.awaitNodes(0, 1, 1)
	s.run("east", "{name: a, run: 'true'}")
	s.Must(s.Subclusters["west"].StopServer())
	s.run("east", "{name: a, run: echo x, output: /east/out}")
	if jobs, err := s.Client.Jobs(ctx); len(jobs) != 2 || !errors.Is(err, client.ErrIncomplete) {
		t.Errorf("%d jobs are listed, with %v", len(jobs), err)
	}
	_, err := s.Router.Dial(client.WithPatience(0)).Submit(ctx, "job.yaml", []byte("name: n\nschedule: '@daily'\nstages: [{name: a, run: 'true'}]"))
	s.refused(err, `the subcluster west is unavailable, and may have the schedule "n"`)
}

// rows returns the answer to a query as one line.
func (s site) rows(c *client.Client, query string) string {
	s.t.Helper()
	rows, err := c.Query(s.t.Context(), query, nil)
	s.Must(err)
	defer rows.Close() //nolint:errcheck // Err has said it all
	var all []string
	for rows.Next() {
		var text string
		s.Must(rows.Scan(&text))
		all = append(all, text)
	}
	s.Must(rows.Err())
	return strings.Join(all, " ")
}

func TestTablesAcrossSubclusters(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.put("/east/raw.csv", "k,v\n1,a\n2,b\n3,c\n")
	step := func(script, want string) {
		t.Helper()
		s.Must(s.Client.Exec(ctx, script, nil))
		if got := s.rows(s.Client, "SELECT k || v FROM t ORDER BY 1"); got != want {
			t.Errorf("after %s the table has %q, want %q", script, got, want)
		}
	}
	step("CREATE TABLE t PARTITIONED BY (k) AS FROM '/east/raw.csv'", "1a 2b 3c")
	if m := s.Move("/user/admin/tables/t/k=2", "west"); m.Error != "" {
		t.Fatal(m.Error)
	}
	step("INSERT INTO t BY NAME SELECT k, upper(v) AS v FROM '/east/raw.csv' WHERE k > 1", "1a 2B 2b 3C 3c")
	if !daemontest.Long() {
		return
	}
	step("INSERT OVERWRITE t BY NAME SELECT k, 'z' AS v FROM '/east/raw.csv' WHERE k = 2", "1a 2z 3C 3c")
	s.refused(s.Client.Exec(ctx, "COPY (FROM '/east/raw.csv') TO '/user/admin/tables' (FORMAT csv, PARTITION_BY k, OVERWRITE)", nil), "would lose them")

	reached, resume := s.pause("/.fallow/tables/t", record.Operation_COPYING)
	overwritten := make(chan error)
	go func() { overwritten <- s.Client.Exec(ctx, "INSERT OVERWRITE t SELECT * FROM t WHERE k = 2", nil) }()
	<-reached
	step("INSERT INTO t BY NAME SELECT 2 AS k, 'y' AS v", "1a 2y 2z 3C 3c")
	resume()
	s.refused(<-overwritten, "has changed since the script was submitted")

	s.Must(s.Client.Exec(ctx, "DROP TABLE t", nil))
	s.expect("/user/admin/tables", "")
	s.Mount("/user/admin/tables/u", "main", "east", "west")
	step("CREATE TABLE u PARTITIONED BY (k) AS FROM '/east/raw.csv'; CREATE TABLE t AS SELECT 9 AS k, 'q' AS v", "9q")
	step("INSERT INTO t SELECT k, v FROM u; DROP TABLE u", "1a 2b 3c 9q")
	s.expect("/user/admin/tables/u", "")

	// A query on paths needs no other subcluster, and one asked directly has no tables.
	east := s.Subclusters["east"].Client
	s.refused(east.Exec(ctx, "FROM t", nil), "tables are the federation's")
	s.Must(s.Subclusters["main"].StopServer())
	s.Must(east.Exec(ctx, "COPY (WITH r AS (FROM '/east/raw.csv') SELECT v FROM r) TO '/own.csv'", nil))
	if got := s.rows(east, "SELECT v FROM '/own.csv' ORDER BY 1"); got != "a b c" {
		t.Errorf("east alone has written %q", got)
	}
}

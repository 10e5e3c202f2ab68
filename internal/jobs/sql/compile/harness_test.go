package compile_test

import (
	"database/sql"
	"errors"
	"io"
	"io/fs"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/daemon/daemontest"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// split has even a few hundred rows divided among tasks.
const split = "SET split_size = '256B';"

// A user runs SQL on a cluster.
type user struct {
	*daemontest.Cluster
	t *testing.T
	*client.Client
}

// start returns the admin of a new cluster.
func start(t *testing.T) user {
	t.Parallel()
	c := daemontest.Start(t, 3, daemon.ServerConfig{})
	return user{c, t, c.Client}
}

// as adds a user, who owns /user/NAME.
func (u user) as(name string, groups ...string) user {
	u.t.Helper()
	admin, err := auth.Load(u.Admin())
	u.must(err)
	leader, err := rpc.DialLeader(admin, time.Minute)
	u.must(err)
	key, err := auth.NewKey()
	u.must(err)
	resp, err := wire.NewClusterClient(leader).AddUser(u.t.Context(), &wire.AddUserRequest{Name: name, Groups: groups, PublicKey: key.Public})
	u.must(errors.Join(err, leader.Close()))
	credential, err := admin.As(resp.Certificate, key.PEM)
	u.must(err)
	u.Client, err = client.New(credential.Marshal())
	u.must(err)
	u.t.Cleanup(func() { u.must(u.Close()) })
	return u
}

func (u user) part(name string, test func(user)) {
	u.t.Run(name, func(t *testing.T) { test(user{u.Cluster, t, u.Client}) })
}

func (u user) must(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatal(err)
	}
}

// put takes paths and contents in turn.
func (u user) put(files ...string) {
	u.t.Helper()
	for ; len(files) > 0; files = files[2:] {
		w, err := u.Create(u.t.Context(), files[0], &client.CreateOptions{Overwrite: true})
		u.must(err)
		_, err = io.WriteString(w, files[1])
		u.must(errors.Join(err, w.Close()))
	}
}

// holds checks what the files of a pattern hold together.
func (u user) holds(pattern, want string) {
	u.t.Helper()
	var got []byte
	for _, path := range u.glob(pattern) {
		data, err := fs.ReadFile(u.FS(u.t.Context()), path[1:])
		u.must(err)
		got = append(got, data...)
	}
	if string(got) != want {
		u.t.Errorf("%s holds %q, want %q", pattern, got, want)
	}
}

func (u user) glob(pattern string) []string {
	u.t.Helper()
	paths, err := u.Glob(u.t.Context(), pattern)
	u.must(err)
	return paths
}

// text has commas between values, spaces between rows and " | " between answers.
func text(rows *client.Rows, err error) (string, error) {
	if err != nil {
		return "", err
	}
	var answers []string
	for more := len(rows.Columns()) > 0; more; more = rows.NextResultSet() {
		var lines []string
		for rows.Next() {
			values, cells := make([]any, len(rows.Columns())), []string{}
			for i := range values {
				values[i] = new(sql.NullString)
			}
			if err := rows.Scan(values...); err != nil {
				return "", errors.Join(err, rows.Close())
			}
			for _, v := range values {
				cells = append(cells, map[bool]string{true: v.(*sql.NullString).String, false: "∅"}[v.(*sql.NullString).Valid])
			}
			lines = append(lines, strings.Join(cells, ","))
		}
		answers = append(answers, strings.Join(lines, " "))
	}
	rows.NextResultSet()
	return strings.Join(answers, " | "), errors.Join(rows.Err(), rows.Close())
}

// run checks the answers of a script.
func (u user) run(script string, answers ...string) {
	u.t.Helper()
	got, err := text(u.Query(u.t.Context(), script, nil))
	if want := strings.Join(answers, " | "); err != nil || got != want {
		u.t.Errorf("%s\n got %s\nwant %s\nerror: %v", script, got, want, err)
	}
}

func (u user) matches(what string, err error, pattern string) {
	u.t.Helper()
	if err == nil || !regexp.MustCompile(pattern).MatchString(err.Error()) {
		u.t.Errorf("%s\n got %v\nwant %s", what, err, pattern)
	}
}

// refused checks that a script is turned down before it has a job.
func (u user) refused(script, pattern string) {
	u.t.Helper()
	before, err := u.Jobs(u.t.Context())
	u.must(err)
	_, err = text(u.Query(u.t.Context(), script, nil))
	u.matches(script, err, pattern)
	if after, err := u.Jobs(u.t.Context()); err != nil || len(after) != len(before) {
		u.t.Errorf("%s\nhas made a job (%v)", script, err)
	}
}

// fails checks that a script's job fails, and that no task was tried again.
func (u user) fails(script, pattern string) {
	u.t.Helper()
	rows, err := u.Query(u.t.Context(), script, nil)
	u.must(err)
	_, err = text(rows, nil)
	u.matches(script, err, pattern)
	attempts, err := u.Attempts(u.t.Context(), rows.JobID())
	u.must(err)
	for _, failed := range attempts {
		for _, a := range attempts {
			if failed.State == client.Failed && a.Stage == failed.Stage && a.Started.After(failed.Finished) && a.State == client.Failed {
				u.t.Errorf("%s\nattempt %d has repeated the failure of %d", script, a.Number, failed.Number)
			}
		}
	}
}

func (u user) submit(script string) string {
	u.t.Helper()
	id, err := u.Submit(u.t.Context(), "job.sql", []byte(script))
	u.must(err)
	return id
}

// outcome waits for a job, and returns its answers.
func (u user) outcome(id string) (string, error) { return text(u.Answers(u.t.Context(), id)) }

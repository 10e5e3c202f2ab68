package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// A sqlServer answers by the words that a script has.
type sqlServer struct {
	wire.UnimplementedJobsServer
	t   *testing.T
	dir string

	mu  sync.Mutex
	log bytes.Buffer
}

func (s *sqlServer) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func startSQLServer(t *testing.T) *sqlServer {
	s := &sqlServer{t: t, dir: t.TempDir()}
	authority, err := auth.NewAuthority()
	s.must(err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	own, err := authority.Issue(auth.Identity{Role: auth.Server, Name: "one"})
	s.must(err)
	user, err := authority.Issue(auth.Admin, l.Addr().String())
	s.must(err)
	s.must(os.WriteFile(filepath.Join(s.dir, "config"), user.Marshal(), 0o600))
	server := new(rpc.Signpost).Leader(own, 1, func(ctx context.Context, _ auth.Identity, _ string) (context.Context, error) { return ctx, nil })
	wire.RegisterJobsServer(server, s)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(l) }) // a failure shows in the calls
	t.Cleanup(func() {
		server.Stop()
		serving.Wait()
	})
	return s
}

func (s *sqlServer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *sqlServer) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func answerOf(columns string, rows ...[]any) *wire.Answer {
	a := new(wire.Answer)
	for _, c := range strings.Fields(columns) {
		name, typ, _ := strings.Cut(c, ":")
		a.Columns = append(a.Columns, &wire.AnswerColumn{Name: name, Type: typ, Nested: strings.HasSuffix(typ, "]")})
	}
	for _, row := range rows {
		line, _ := json.Marshal(map[string]any{"r": row})
		a.Rows = append(append(a.Rows, line...), '\n')
	}
	return a
}

func (s *sqlServer) Query(_ context.Context, req *wire.SubmitRequest) (*wire.AnswerList, error) {
	list := &wire.AnswerList{Settings: map[string]string{}}
	maps.Copy(list.Settings, req.Settings)
	for word := range strings.FieldsSeq(strings.ReplaceAll(string(req.Spec), ";", " ")) {
		var a *wire.Answer
		switch word {
		case "mixed":
			a = answerOf("a:VARCHAR a:DECIMAL(3,3) l:DOUBLE[]", []any{"日本", ".500", "[nan, 1.0]", "[NaN,1.0]"}, []any{"", nil, nil, nil}, []any{"\"\x1b\n", "-.250", "[]", "[]"})
		case "none":
			a = answerOf("n:INTEGER")
		case "plan":
			a = answerOf("plan:VARCHAR", []any{"scan\n  filter"}, []any{"sort"})
		case "many":
			var rows [][]any
			for i := range 20_000 {
				rows = append(rows, []any{fmt.Sprint(i)})
			}
			a = answerOf("n:INTEGER", rows...)
		case "echo":
			a = answerOf("echo:VARCHAR", []any{fmt.Sprint(req.File, req.Settings, req.Parameters["p"].GetText(), len(req.Parameters), req.Queue, req.GetPriority())})
		case "SET":
			list.Settings["zone"] = "x"
		case "running", "failed", "succeeded":
			list.Job = word
		}
		if a != nil {
			list.Answers = append(list.Answers, a)
		}
	}
	return list, nil
}

func (s *sqlServer) Submit(_ context.Context, req *wire.SubmitRequest) (*wire.JobRef, error) {
	return &wire.JobRef{Id: req.Parameters["p"].GetText()}, nil
}

func (s *sqlServer) Answers(ctx context.Context, ref *wire.JobRef) (*wire.AnswerList, error) {
	return s.Query(ctx, &wire.SubmitRequest{Spec: []byte("plan " + ref.Id)})
}

// Get takes a job's id for its state.
func (s *sqlServer) Get(ctx context.Context, req *wire.GetJobRequest) (*wire.Job, error) {
	if fmt.Fprintln(s, "get", req.Id); req.Seen > 0 {
		<-ctx.Done()
	}
	return &wire.Job{Id: req.Id, Version: 1, State: req.Id, Error: "no luck"}, nil
}

func (s *sqlServer) Cancel(_ context.Context, ref *wire.JobRef) (*wire.Empty, error) {
	fmt.Fprintln(s, "cancel", ref.Id)
	return new(wire.Empty), nil
}

func (s *sqlServer) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), "fallow", args...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), "FALLOW_CONFIG=config", "XDG_STATE_HOME="+s.dir, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func TestSQLCommand(t *testing.T) {
	s := startSQLServer(t)
	s.must(os.WriteFile(filepath.Join(s.dir, "a.sql"), []byte("echo $p"), 0o600))
	for _, c := range []struct {
		args           string // with | between them
		status         int
		stdout, stderr string
	}{
		{"sql|mixed; none", 0, "a            a  l\n-------  -----  ----------\n日本      .500  [nan, 1.0]\n          NULL  NULL\n\"\\x1b\\n  -.250  []\n\nn\n-\n", "(3 rows)\n(0 rows)\n"},
		{"sql|mixed; none|--format=csv", 0, "a,a,l\n日本,.500,\"[nan, 1.0]\"\n\"\",,\n\"\"\"\x1b\n\",-.250,[]\n\nn\n", ""},
		{"sql|mixed; none|--json", 0, `[
{"a":"日本","a_1":0.500,"l":["NaN",1.0]},
{"a":"","a_1":null,"l":null},
{"a":"\"\u001b\n","a_1":-0.250,"l":[]}
]
[]
`, ""},
		{"sql|plan", 0, "scan\n  filter\nsort\n", ""},
		{"sql|succeeded", 0, "", ""},
		{"sql|none failed|--format=csv", 1, "", "fallow: failed failed: no luck\n"},
		{"sql|plan failed|--json", 1, "[\n{\"plan\":\"scan\\n  filter\"},\n", "fallow: failed failed: no luck\n"},
		{"sql|-f|a.sql|--param|P=a=b|--set|A=1|--queue|q|--priority|3|--format=csv", 0, "echo\na.sqlmap[a:1]a=b1q3\n", ""},
		{"sql|--format=csv", 0, "echo\nstdinmap[]00\n", ""},
		{"sql|--job|succeeded", 0, "scan\n  filter\nsort\n", ""},
		{"job|run|a.sql|--param|p=succeeded", 0, "succeeded\nscan\n  filter\nsort\n", "succeeded succeeded in -\n"},
		{"job|run|a.sql", 1, "", "fallow: a.sql:1:6: parameter $p has no value…"},
		{"sql|JOB j SCHEDULE '@daily'; none", 1, "", "fallow: query:1: this script has a SCHEDULE…"},
		{"sql|a.sql", 2, "", "fallow: to run the file a.sql, put -f before it…"},
		{"sql|none|-f|a.sql", 2, "", "fallow: give only one of…"},
		{"sql|none|--format=xml", 2, "", "fallow: invalid argument…"},
		{"sql|none|--param=p", 2, "", "fallow: invalid argument…"},
	} {
		var stdout, stderr strings.Builder
		cmd := s.command(strings.Split(c.args, "|")...)
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader("echo"), &stdout, &stderr
		_ = cmd.Run() // the status tells
		prefix, cut := strings.CutSuffix(c.stderr, "…")
		if cmd.ProcessState.ExitCode() != c.status || stdout.String() != c.stdout || stderr.String() != c.stderr && (!cut || !strings.HasPrefix(stderr.String(), prefix)) {
			t.Errorf("%s: %v\n%s\n%s", c.args, cmd.ProcessState, &stdout, &stderr)
		}
	}

	out, err := s.command("sql", "many").Output()
	if lines := strings.Split(string(out), "\n"); err != nil || len(lines) != 20_003 || lines[2] != "  0" || lines[20_001] != "19999" {
		t.Errorf("a long table has %d lines: %.40q, %v", len(lines), out, err)
	}
}

func TestSQLIntoClosedPipe(t *testing.T) {
	for script, want := range map[string]string{"many running": "cancel running\n", "many succeeded; DROP TABLE t": "get succeeded\n"} {
		s := startSQLServer(t)
		r, w, err := os.Pipe()
		s.must(err)
		s.must(r.Close())
		cmd := s.command("sql", script)
		cmd.Stdout, cmd.Stderr = w, s
		if err := cmd.Run(); err != nil || s.logged() != want {
			t.Errorf("%s: %v, after %q", script, err, s.logged())
		}
		s.must(w.Close())
	}
}

package container

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testConfig yields to no tenant, since in an idle cgroup a test would starve
// beside the others.
func testConfig(t testing.TB) Config {
	return Config{Dir: t.TempDir(), ID: fmt.Sprint(t.Name(), os.Getpid()), NoTenant: true}
}

// eitherWay runs a test with whatever cgroups there are, and with none.
func eitherWay(t *testing.T, test func(*testing.T, Config)) {
	for _, name := range []string{"cgroups", "fallback"} {
		t.Run(name, func(t *testing.T) {
			cfg := testConfig(t)
			cfg.noCgroups = name == "fallback"
			test(t, cfg)
		})
	}
}

// runWith runs a command with this process for its helper. Any of the streams may be nil.
func (c *Container) runWith(ctx context.Context, command string, env []string, stdin func(context.Context, io.Writer) error, stdout, stderr io.Writer) error {
	pipes, err := c.NewPipes()
	if err != nil {
		return err
	}
	defer pipes.Close()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	if stdin == nil {
		stdin = func(context.Context, io.Writer) error { return nil }
	}
	pump := &Pump{pipes: pipes.helper}
	pump.Start(ctx, abort, stdin, cmp.Or(stdout, io.Discard), cmp.Or(stderr, io.Discard))
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer abort(nil)
	watcher.Go(func() { abort(c.WatchScratch(ctx)) })
	err = c.Run(ctx, command, env, pipes)
	pump.Finish()
	return cmp.Or(context.Cause(ctx), err)
}

func newRuntime(t testing.TB, cfg Config) *Runtime {
	t.Helper()
	r, err := NewRuntime(cfg)
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func create(t testing.TB, r *Runtime, spec Spec) *Container {
	t.Helper()
	c, err := r.Create(spec)
	must(t, err)
	return c
}

func newContainer(t testing.TB) *Container { return create(t, newRuntime(t, testConfig(t)), Spec{}) }

// shellOutput runs a command that must succeed, and returns what it printed.
func shellOutput(t *testing.T, c *Container, command string, env ...string) string {
	t.Helper()
	var stdout, stderr strings.Builder
	if err := c.runWith(t.Context(), command, env, nil, &stdout, &stderr); err != nil {
		t.Fatalf("%s: %v: %s", command, err, &stderr)
	}
	return stdout.String()
}

// runBehind starts a command and returns the pids on its first line of output.
func runBehind(ctx context.Context, t *testing.T, c *Container, command string) (pids []int, result <-chan error) {
	r, w := io.Pipe()
	done := make(chan error, 1)
	go func() {
		err := c.runWith(ctx, command, nil, nil, w, nil)
		w.CloseWithError(err)
		done <- err
	}()
	return readPIDs(t, r), done
}

func readPIDs(t *testing.T, r io.Reader) (pids []int) {
	t.Helper()
	line, err := bufio.NewReader(r).ReadString('\n')
	must(t, err)
	for field := range strings.FieldsSeq(line) {
		var pid int
		_, err := fmt.Sscan(field, &pid)
		must(t, err)
		pids = append(pids, pid)
	}
	return pids
}

// states returns a letter for each process: T if stopped, - if dead, else R.
func states(pids []int) (letters string) {
	for _, pid := range pids {
		var s procfs.ProcStat
		p, err := procfs.NewProc(pid)
		if err == nil {
			s, err = p.Stat()
		}
		switch {
		case err != nil || s.State == "Z" || s.State == "X":
			letters += "-"
		case s.State == "T":
			letters += "T"
		default:
			letters += "R"
		}
	}
	return letters
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for poll := time.Tick(2 * time.Millisecond); !done(); <-poll {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func awaitStates(t *testing.T, pids []int, want string) {
	t.Helper()
	await(t, fmt.Sprint(pids, " to be ", want), func() bool { return states(pids) == want })
}

// strays prints the pids of three children that hold standard output: a plain
// one, one in its own session, and an orphan with its own
// session and no environment.
const strays = `exec 5>&1
sleep 60 & a=$!
setsid sleep 60 & b=$!
c=$(env -i setsid sh -c 'sleep 60 >&5 & echo $!')
echo $a $b $c
`

func TestRunStreams(t *testing.T) {
	input := strings.Repeat("fallow\n", 100_000)
	var stdout, stderr strings.Builder
	must(t, newContainer(t).runWith(t.Context(), "tr a-z A-Z </dev/stdin >/dev/stdout; echo done >/dev/stderr", nil,
		func(_ context.Context, w io.Writer) error { _, err := io.WriteString(w, input); return err }, &stdout, &stderr))
	if stdout.String() != strings.ToUpper(input) || stderr.String() != "done\n" {
		t.Errorf("got %d bytes of output and error output %q", stdout.Len(), &stderr)
	}
}

func TestRunReportsFailure(t *testing.T) {
	c := newContainer(t)
	for command, want := range map[string]string{
		"exit 3":          "exit status 3",
		"kill -9 $$":      "killed by signal SIGKILL",
		"kill 0":          "killed by signal SIGTERM",
		"no-such-program": "exit status 127",
		"-x":              "exit status 127",
	} {
		err := c.runWith(t.Context(), command, nil, nil, nil, nil)
		if _, ok := errors.AsType[*ExitError](err); !ok || err.Error() != want {
			t.Errorf("%s: got %v; want %s", command, err, want)
		}
	}
}

func TestRunEnvironment(t *testing.T) {
	t.Setenv("AGENT_SECRET", "x")
	t.Setenv("PATH", "/usr/bin:relative:/etc")
	c := newContainer(t)
	got := shellOutput(t, c, `echo "$AGENT_SECRET|$PATH|$HOME|$TMPDIR|$(pwd)|$LC_ALL|$A|$#"`, "A=b c")
	if want := fmt.Sprintf("|%s:/etc|%s|%[2]s|%[2]s|C|b c|0\n", standardPath, c.Dir()); got != want {
		t.Errorf("got %q; want %q", got, want)
	}
	if got := shellOutput(t, c, "echo $LC_ALL", "LC_ALL=POSIX"); got != "POSIX\n" {
		t.Errorf("LC_ALL is %q after an override", got)
	}
	for _, bad := range []string{"A", "=b", "A=\x00"} {
		if err := c.runWith(t.Context(), "true", []string{bad}, nil, nil, nil); err == nil || !strings.Contains(err.Error(), "environment") {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func TestRunIsConfined(t *testing.T) {
	cfg := testConfig(t)
	cfg.noCgroups, cfg.MaxProcesses, cfg.MaxScratch = true, 100, DefaultScratch
	r := newRuntime(t, cfg)
	got := shellOutput(t, create(t, r, Spec{}), `cut -d' ' -f41 /proc/$$/stat; cat /proc/$$/oom_score_adj; grep NoNewPrivs /proc/$$/status`)
	if want := "5\n1000\nNoNewPrivs:\t1\n"; got != want { // 5 is SCHED_IDLE
		t.Errorf("got %q; want %q", got, want)
	}
	want := []string{"sched-idle", "io-idle", "oom-first", "no-new-privs", "process-mark", "process-group", "memory-poll", "process-poll", "scratch-poll"}
	if os.Geteuid() == 0 {
		want = append(want, "uid")
	} else {
		want = append(want, r.Protections()[min(len(want), len(r.Protections())):]...) // whatever fence the kernel allows
	}
	if !slices.Equal(r.Protections(), want) {
		t.Errorf("protections are %v; want %v", r.Protections(), want)
	}
	if on := inspect(os.Getpid()); slices.Contains(on, "sched-idle") || slices.Contains(on, "process-mark") {
		t.Errorf("the agent itself has %v", on)
	}
}

func TestRunLowersItsSession(t *testing.T) {
	if _, err := os.Stat("/proc/self/autogroup"); err != nil {
		t.Skip("the kernel has no autogroups")
	}
	shellOutput(t, newContainer(t), `for i in $(seq 1000); do grep -q 'nice 19' /proc/$$/autogroup && exit; sleep 0.02; done; exit 1`)
}

func TestCommandMayStopReading(t *testing.T) {
	c := newContainer(t)
	for name, stdin := range map[string]func(context.Context, io.Writer) error{
		"writing": func(_ context.Context, w io.Writer) error {
			for {
				if _, err := io.WriteString(w, "y\n"); errors.Is(err, syscall.EPIPE) {
					return errors.New("an error that hides its cause")
				}
			}
		},
		"blocked elsewhere": func(ctx context.Context, w io.Writer) error {
			fmt.Fprintln(w, "y")
			<-ctx.Done()
			return ctx.Err()
		},
	} {
		var out strings.Builder
		if err := c.runWith(t.Context(), "head -1", nil, stdin, &out, nil); err != nil || out.String() != "y\n" {
			t.Errorf("%s: got %q, %v", name, &out, err)
		}
	}
}

func TestBrokenInputIsNotAnEnd(t *testing.T) {
	c := newContainer(t)
	// The source's own broken pipe is not the command's.
	broken := fmt.Errorf("fetching a slice: %w", syscall.EPIPE)
	for range 10 {
		var out strings.Builder
		err := c.runWith(t.Context(), "cat | wc -l", nil, func(_ context.Context, w io.Writer) error {
			fmt.Fprint(w, strings.Repeat("line\n", 50_000))
			return broken
		}, &out, nil)
		if !errors.Is(err, broken) || out.Len() > 0 {
			t.Fatalf("got %q, %v", &out, err)
		}
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestFailingOutput(t *testing.T) {
	c := newContainer(t)
	full := errors.New("disk full")
	failing := writerFunc(func([]byte) (int, error) { return 0, full })
	for _, command := range []string{"yes", "echo once"} {
		if err := c.runWith(t.Context(), command, nil, nil, failing, nil); !errors.Is(err, full) {
			t.Errorf("%s: got %v", command, err)
		}
	}
	must(t, c.runWith(t.Context(), "head -c 1000000 /dev/zero >&2", nil, nil, nil, failing))
}

func TestCancelWinsOverSuccess(t *testing.T) {
	evicted := errors.New("evicted")
	ctx, cancel := context.WithCancelCause(t.Context())
	err := newContainer(t).runWith(ctx, "echo done", nil, nil, writerFunc(func(p []byte) (int, error) {
		cancel(evicted)
		return len(p), nil
	}), nil)
	if !errors.Is(err, evicted) {
		t.Errorf("got %v", err)
	}
}

func TestOutputSurvivesASlowReader(t *testing.T) {
	c := newContainer(t)
	ended := make(chan struct{})
	var n int
	must(t, c.runWith(t.Context(), "head -c 60000 /dev/zero", nil,
		func(ctx context.Context, _ io.Writer) error { <-ctx.Done(); close(ended); return nil },
		writerFunc(func(p []byte) (int, error) { <-ended; n += len(p); return len(p), nil }), nil))
	if n != 60000 {
		t.Errorf("got %d bytes", n)
	}
}

func TestNoChildOutlivesItsTask(t *testing.T) { eitherWay(t, testNoChildOutlivesItsTask) }

func testNoChildOutlivesItsTask(t *testing.T, cfg Config) {
	r := newRuntime(t, cfg)
	sibling, siblingDone := runBehind(t.Context(), t, create(t, r, Spec{Job: 1}), strays+"wait")

	pids := readPIDs(t, strings.NewReader(shellOutput(t, create(t, r, Spec{Job: 1}), strays)))
	if got := states(pids); got != "---" {
		t.Errorf("after an exit, the children are %s", got)
	}

	ctx, cancel := context.WithCancel(t.Context())
	pids, done := runBehind(ctx, t, create(t, r, Spec{Job: 1}), strays+"wait")
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) || states(pids) != "---" {
		t.Errorf("after a cancel, got %v and the children are %s", err, states(pids))
	}

	if got := states(sibling); got != "RRR" {
		t.Errorf("the children of the job's other task are %s", got)
	}
	must(t, r.Close())
	if err := <-siblingDone; !errors.Is(err, ErrClosed) || states(sibling) != "---" {
		t.Errorf("after Close, got %v and the children are %s", err, states(sibling))
	}
}

func TestThrottle(t *testing.T) { eitherWay(t, testThrottle) }

func testThrottle(t *testing.T, cfg Config) {
	c := create(t, newRuntime(t, cfg), Spec{})
	pids, done := runBehind(t.Context(), t, c, strays+"wait")
	c.Throttle(true)
	awaitStates(t, pids, "TTT")
	c.Throttle(false)
	awaitStates(t, pids, "RRR")
	c.Throttle(true)
	must(t, c.Close())
	if err := <-done; !errors.Is(err, ErrClosed) || states(pids) != "---" {
		t.Errorf("got %v and the children are %s", err, states(pids))
	}
	c.Throttle(false)
}

func TestThrottleBeforeRun(t *testing.T) {
	c := newContainer(t)
	c.Throttle(true)
	done := make(chan error, 1)
	go func() { done <- c.runWith(t.Context(), ": >ran", nil, nil, nil, nil) }()
	await(t, "the command to stop", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		f := c.families[commandRole]
		return f != nil && states([]int{f.leader}) == "T"
	})
	if _, err := os.Stat(c.Dir() + "/ran"); err == nil {
		t.Error("the command ran while throttled")
	}
	c.Throttle(false)
	must(t, <-done)
}

func TestForksShareTheirMemory(t *testing.T) {
	c := newContainer(t)
	pids, _ := runBehind(t.Context(), t, c, `x=$(head -c 4000000 /dev/zero | tr '\0' x)
for i in 1 2 3 4 5 6 7 8; do (sleep 60; :) & pids="$pids $!"; done; echo $$ $pids; wait`)
	if _, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pids[0])); err != nil {
		t.Skip(err)
	}
	var members []member
	for _, pid := range pids {
		members = append(members, member{pid: pid, parent: os.Getpid()})
	}
	one := resident(pids[0])
	if exceeds(members, 3*one) || !exceeds(members, one/2) {
		t.Errorf("nine forks of %d bytes do not count as about that much", one)
	}
}

func BenchmarkRun(b *testing.B) {
	r := newRuntime(b, testConfig(b))
	for b.Loop() {
		c := create(b, r, Spec{})
		must(b, errors.Join(c.runWith(b.Context(), ":", nil, nil, nil, nil), c.Close()))
	}
}

package container

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/fallow/fallow/internal/tenancy"
)

// Each command is bounded, and ends by itself if its limit does not hold.
func TestLimitsHarmOnlyTheirTask(t *testing.T) {
	const (
		memory    = "it went over its limit of 24 MiB of memory"
		processes = "it went over its limit of 20 processes and threads"
		scratch   = "it went over its limit of 2.0 MiB of scratch space"
		hog       = "dd if=/dev/zero bs=16M count=1 | sleep 60" // dd holds its buffer while it waits
		mebibyte  = "head -c 1048576 /dev/zero"
	)
	eitherWay(t, func(t *testing.T, cfg Config) {
		cfg.MaxProcesses, cfg.MaxScratch = 20, 2<<20
		r := newRuntime(t, cfg)
		spec := Spec{Job: uint64(os.Getpid()) << 4, Resources: tenancy.Resources{Memory: 24 << 20}}
		bystander, _ := runBehind(t.Context(), t, create(t, r, spec), strays+"wait")
		for _, c := range []struct{ command, want string }{
			{hog + " & " + hog, memory}, // only together are two over
			{`f() { [ $1 = 0 ] || { f $(($1 - 1)) & f $(($1 - 1)) & }; sleep 60; }; (f 4) & sleep 60`, processes},
			{"for f in a b c; do " + mebibyte + " >$f; done; sleep 60", scratch},
			{"for f in a b c; do " + mebibyte + " >$f; done", scratch},
			{"exec 3>a 4>b 5>c; rm a b c; for fd in 3 4 5; do " + mebibyte + " >&$fd; done; sleep 60", scratch},
			{"head -c 30000000 /dev/zero >a; status=$?; rm a; exit $status", scratch},
			{"for i in $(seq 600); do : >$i; done", scratch},
			{mebibyte + " >a; ln a b; ln a c; ln -s /usr d", "<nil>"},
		} {
			spec.Job++ // without cgroups, a job's tasks share a count of processes
			box := create(t, r, spec)
			err := box.runWith(t.Context(), c.command, nil, nil, nil, nil)
			if _, ok := errors.AsType[*LimitError](err); fmt.Sprint(err) != c.want || ok != (err != nil) {
				t.Errorf("%s: got %v; want %s", c.command, err, c.want)
			}
			must(t, box.Close())
		}
		if got := states(bystander); got != "RRR" {
			t.Errorf("the children of another task are %s", got)
		}

		box := create(t, r, spec)
		must(t, os.WriteFile(box.Private()+"/spill", make([]byte, 3<<19), 0o600))
		if err := box.runWith(t.Context(), mebibyte+" >a", nil, nil, nil, nil); fmt.Sprint(err) != scratch {
			t.Errorf("beside the agent's own files: got %v", err)
		}
	})
}

func TestRefusalFailsACommandThatCarriesOn(t *testing.T) {
	cfg := testConfig(t)
	cfg.MaxProcesses = 5
	r := newRuntime(t, cfg)
	if slices.Contains(r.Protections(), "memory-poll") {
		t.Skip("needs cgroups")
	}
	c := create(t, r, Spec{Resources: tenancy.Resources{Memory: 8 << 20}})
	for command, want := range map[string]Limit{
		"dd if=/dev/zero of=/dev/null bs=30M count=1; exit 0": Memory,
		"(for i in 1 2 3 4 5 6; do sleep 60 & done); exit 0":  Processes,
	} {
		if err, ok := errors.AsType[*LimitError](c.runWith(t.Context(), command, nil, nil, nil, nil)); !ok || err.Limit != want {
			t.Errorf("%s: got %v", command, err)
		}
	}
	// Page cache is reclaimed, and a command starts with a clean record.
	shellOutput(t, c, "head -c 20000000 /dev/zero >a")
}

func TestCommandJoinsItsCgroupsAndInheritsNothing(t *testing.T) {
	cfg := testConfig(t)
	cfg.NoTenant, cfg.DiskRate = false, 1<<30
	inherited, err := syscall.Dup(2)
	must(t, err)
	t.Cleanup(func() { must(t, syscall.Close(inherited)) })
	r := newRuntime(t, cfg)
	if len(r.tree.Paths()) == 0 {
		t.Skip("needs cgroups")
	}
	got := shellOutput(t, create(t, r, Spec{}), `cat /proc/$$/cgroup; ls /proc/$$/fd`)
	if strings.Count(got, cfg.name()) != len(r.tree.Paths()) || !strings.HasSuffix(got, "\n0\n1\n2\n") {
		t.Errorf("with the cgroups %v, the command's cgroups and descriptors are:\n%s", r.tree.Paths(), got)
	}
}

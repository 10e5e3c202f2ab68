package container

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/tenancy"
)

// trespass prints the numbers of those of its arguments that it can open, and
// "signal" if it can signal the process that has started it.
const trespass = `n=0; for path; do true <"$path" && echo $n; n=$((n + 1)); done; kill -0 $PPID && echo signal; true`

// probe starts a process as it would a task's, asks the kernel what held, and
// has the process try for what it must not have.
func (r *Runtime) probe(secrets []string) (err error) {
	sample := tenancy.Resources{MilliCores: 1000, Memory: 64 << 20}
	r.SetQuota(sample.MilliCores)
	c, err := r.Create(Spec{Resources: sample})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	var signals bool
	r.exposed, signals, err = c.tryFor(append(slices.Clip(secrets), r.folders.private, fmt.Sprintf("/proc/%d/environ", os.Getpid())))
	if err != nil {
		return err
	}
	p, err := c.spawn(c.commandLaunch(""))
	if err != nil {
		return err
	}
	r.protections = slices.Concat(p.group.Inspect(p.pid()), inspect(p.pid()), []string{"process-group"})
	polled := !p.group.Enforces() && len(p.family.members()) > 0
	fenced := r.fence != nil && len(r.exposed) == 0
	for _, extra := range []struct {
		name string
		on   bool
	}{
		{"memory-poll", polled}, {"process-poll", polled && r.processes > 0}, {"scratch-poll", r.scratch > 0}, {"uid", r.root},
		{"landlock", fenced}, {"landlock-signals", fenced && !signals}, {"SECRETS-EXPOSED", len(r.exposed) > 0},
	} {
		if extra.on {
			r.protections = append(r.protections, extra.name)
		}
	}
	return p.abandon()
}

// tryFor returns the paths that a command could open, and whether it could signal the
// agent. The trial keeps the agent's priority, so that a busy tenant does not delay it.
func (c *Container) tryFor(paths []string) (opened []string, signals bool, err error) {
	var said strings.Builder
	l, cmd := c.commandLaunch(""), exec.Command(shell, "-c", trespass, "sh")
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.SysProcAttr = c.Dir(), []string{}, &said, l.attributes()
	for _, path := range paths {
		path, _ = filepath.Abs(path) // a relative one has been opened, so the working folder is known
		cmd.Args = append(cmd.Args, path)
	}
	if err := l.explain(l.start(cmd)); err != nil {
		return nil, false, err
	} else if err := cmd.Wait(); err != nil {
		return nil, false, err
	}
	reached := strings.Fields(said.String())
	for i, path := range paths {
		if slices.Contains(reached, strconv.Itoa(i)) {
			opened = append(opened, path)
		}
	}
	return opened, slices.Contains(reached, "signal"), nil
}

// Protections names what is in force for tasks on this machine, as
// docs/isolation.md lists them.
func (r *Runtime) Protections() []string { return slices.Clone(r.protections) }

// Exposed returns what tasks can read although they should not.
func (r *Runtime) Exposed() []string { return slices.Clone(r.exposed) }

package container

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/tenancy"
)

// trespass prints the numbers of those of its arguments that it can open, and
// "signal" if it can signal the process that has started it.
const trespass = `n=0; for path; do true <"$path" && echo $n; n=$((n + 1)); done; kill -0 $PPID && echo signal`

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
	pipes, err := c.NewPipes()
	if err != nil {
		return err
	}
	defer pipes.Close()
	secrets = append(slices.Clip(secrets), r.folders.private, fmt.Sprintf("/proc/%d/environ", os.Getpid()))
	l := c.commandLaunch(trespass)
	l.stdio = [3]*os.File(pipes.command)
	for _, path := range secrets {
		path, _ = filepath.Abs(path) // a relative one has been opened, so this folder is known
		l.args = append(l.args, path)
	}
	p, err := c.spawn(l)
	if err != nil {
		return err
	}
	r.protections = slices.Concat(p.group.Inspect(p.pid()), inspect(p.pid()), []string{"process-group"})
	polled := !p.group.Enforces() && len(p.family.members()) > 0

	closeAll(pipes.command)
	p.release()
	said, err := io.ReadAll(pipes.helper[1])
	reached := strings.Fields(string(said))
	for i, path := range secrets {
		if slices.Contains(reached, strconv.Itoa(i)) {
			r.exposed = append(r.exposed, path)
		}
	}
	fenced := r.fence != nil && len(r.exposed) == 0
	for _, extra := range []struct {
		name string
		on   bool
	}{
		{"memory-poll", polled}, {"process-poll", polled && r.processes > 0}, {"scratch-poll", r.scratch > 0}, {"uid", r.root},
		{"landlock", fenced}, {"landlock-signals", fenced && !slices.Contains(reached, "signal")}, {"SECRETS-EXPOSED", len(r.exposed) > 0},
	} {
		if extra.on {
			r.protections = append(r.protections, extra.name)
		}
	}
	return errors.Join(err, p.abandon())
}

// Protections names what is in force for tasks on this machine, as
// docs/isolation.md lists them.
func (r *Runtime) Protections() []string { return slices.Clone(r.protections) }

// Exposed returns what tasks can read although they should not.
func (r *Runtime) Exposed() []string { return slices.Clone(r.exposed) }

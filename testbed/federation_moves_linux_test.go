package testbed

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/wire"
)

var matrix = flag.String("matrix", "", "of all blows to each part of a federation at each step, deal those that match this `regexp`")

// shortTimeout is the routers', so that one is soon given up for dead.
const shortTimeout = 2 * time.Second

// The victims of a blow.
const (
	holder    = "holder" // the router that sees to the operation
	bystander = "other router"
	commander = "command"
	source    = "source" // that subcluster's leader
	target    = "target"
)

// anyMoment stands for a step, and is a random time after a move's start.
const anyMoment = "any"

// A blow is a signal to one process, while a folder leaves the subcluster from.
type blow struct {
	victim string
	signal syscall.Signal
	step   string
	from   string
	rename bool // it leaves by being renamed
	large  bool // the files that stay open have over a segment unsynced
}

func (b blow) String() string {
	kind := map[bool]string{false: "move", true: "rename"}[b.rename]
	return fmt.Sprintf("%s from %s, %s to the %s at %s", kind, b.from, unix.SignalName(b.signal), b.victim, b.step)
}

var (
	opposite = map[string]string{"main": "east", "east": "main"}
	folderIn = map[string]string{"main": "/", "east": "/east/"}
)

func TestAMoveOutlivesItsRouter(t *testing.T) {
	t.Parallel()
	newFederation(t, 1, time.Second).suffer(blow{victim: holder, signal: syscall.SIGKILL, step: "frozen", from: "main"})
}

func TestMovesAndRenamesOutliveFaults(t *testing.T) {
	skipUnlessLong(t)
	const kill, stop = syscall.SIGKILL, syscall.SIGSTOP
	newFederation(t, 1, shortTimeout).suffer(
		blow{victim: holder, signal: stop, step: "switched", from: "east", large: true},
		blow{victim: source, signal: kill, step: "switched", from: "main"},
		blow{victim: target, signal: kill, step: "frozen", from: "main"},
		blow{victim: holder, signal: kill, step: "switched", from: "east", rename: true},
	)
}

func TestTheMatrixOfFaults(t *testing.T) {
	if *matrix == "" {
		t.Skip("pass -matrix . to run this")
	}
	wanted := regexp.MustCompile(*matrix)
	steps := []string{"copying", "frozen", "blocked", "switched", "thawed", "deleting", anyMoment}
	run := func(name string, servers int, from string, victims ...string) {
		var blows []blow
		for _, victim := range victims {
			for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
				for _, step := range steps {
					if victim != commander || signal == syscall.SIGKILL {
						blows = append(blows, blow{victim: victim, signal: signal, step: step, from: from, large: len(blows)%5 == 1})
					}
					if (step == "frozen" || step == "switched") && victim != commander && victim != bystander {
						blows = append(blows, blow{victim: victim, signal: signal, step: step, from: from, rename: true})
					}
				}
			}
		}
		if blows = slices.DeleteFunc(blows, func(b blow) bool { return !wanted.MatchString(b.String()) }); len(blows) == 0 {
			return
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			newFederation(t, servers, shortTimeout).suffer(blows...)
		})
	}
	run("holder", 1, "main", holder)
	run("others", 1, "east", bystander, commander)
	for _, victim := range []string{source, target} {
		for _, from := range []string{"main", "east"} {
			run(fmt.Sprint(victim, "-alone-from-", from), 1, from, victim)
			run(fmt.Sprint(victim, "-of-three-from-", from), 3, from, victim)
		}
	}
}

// suffer deals each blow to a folder of its own, again if it has missed its step.
func (f *federation) suffer(blows ...blow) {
	for n, misses := 0, 0; len(blows) > 0; n++ {
		b, began, deal := blows[0], time.Now(), f.strikeMove
		if b.rename {
			deal = f.strikeRename
		}
		f.Logf("%v ...", b)
		landed, outcome := deal(b, fmt.Sprint("d", n))
		f.Logf("%v: landed in %s; %s; %.0fs", b, landed, outcome, time.Since(began).Seconds())
		if landed == b.step || b.step == anyMoment && landed != "done" {
			blows, misses = blows[1:], 0
		} else if misses++; misses == 8 {
			f.Fatal("the blow keeps missing its step")
		}
		f.awaitWhole()
	}
}

// strike deals a blow to a daemon, and lets the operation go on. It brings the daemon back once
// others have taken its place, or have had time to wait for it in vain.
func (f *federation) strike(b blow, holding string, awaitTakeover func()) {
	name, subcluster := holding, map[string]string{source: b.from, target: opposite[b.from]}[b.victim]
	if b.victim == bystander {
		name = map[string]string{"r1": "r2", "r2": "r1"}[holding]
	} else if subcluster != "" {
		name = f.leaderOf(subcluster)
	}
	if b.signal == syscall.SIGKILL {
		f.kill(name)
		defer f.start(name)
	} else {
		defer f.freeze(name)()
		f.must(unix.Waitid(unix.P_PID, f.running[name].Process.Pid, nil, unix.WSTOPPED, nil))
	}
	switch f.openValves(); {
	case subcluster == "":
		awaitTakeover()
	case f.servers > 1:
		f.soon(func() error {
			if f.leaderOf(subcluster) == name {
				return errors.New("no standby has taken over")
			}
			return nil
		})
	case b.signal == syscall.SIGSTOP:
		time.Sleep(2*f.timeout + time.Second)
	}
}

func (f *federation) strikeMove(b blow, name string) (landed, outcome string) {
	dir, to := folderIn[b.from]+name, opposite[b.from]
	w := f.newWorkload(dir, b.large).useNames(b.large)
	w.awaitProgress()

	f.shutValves()
	command := f.command("--config", f.path("r1/admin.conf"), "mounts", "move", dir, to)
	f.must(command.Start())
	var m *wire.Migration
	if b.step == anyMoment {
		f.holdAt(dir, "copying")
		f.openValves()
		time.Sleep(rand.N(time.Second))
		m = f.lastMove(dir)
	} else {
		m = f.holdAt(dir, b.step)
	}
	landed = stepOf(m)
	switch holding := f.names[m.Router]; {
	case f.valves[holding] == nil:
		landed = "done"
	case b.victim == commander:
		_ = command.Process.Kill() // at any moment, it may just have ended
	default:
		f.strike(b, holding, func() {
			f.awaitMove(dir, func(now *wire.Migration) bool {
				return ended(now) || b.victim == holder && now.Router != m.Router && now.Router != ""
			})
		})
	}
	f.openValves()

	m = f.awaitMove(dir, ended)
	err := command.Wait()
	if exit, _ := errors.AsType[*exec.ExitError](err); b.victim != commander && (exit != nil) != (m.Step == "undone") {
		f.Fatalf("the command has ended with %v, and the move as {%v}", err, m)
	}
	w.awaitProgress()
	left := map[string]string{"done": b.from, "undone": to}[m.Step]
	f.awaitEmpty(left)
	rounds := w.check(dir)

	// A name that was left in the source would show once the mount is gone.
	cl := f.dial("r1")
	if m.Step == "done" {
		_, err = f.mounts.Remove(f.Context(), &wire.UnmountRequest{Path: dir})
	} else {
		err = cl.Remove(f.Context(), dir)
	}
	if _, gone := cl.Stat(f.Context(), dir); err != nil || !errors.Is(gone, fs.ErrNotExist) {
		f.Fatalf("removing %s gave %v, and then its stat %v", dir, err, gone)
	}
	f.must(cl.Close())
	f.awaitEmpty(opposite[left])
	return landed, fmt.Sprintf("%s, %d re-copies, paused %.1fs, %d rounds %s", m.Step, m.Recopies, time.Duration(m.Paused).Seconds(), rounds, m.Error)
}

func (f *federation) mounted(path string) bool {
	list, err := f.mounts.List(f.Context(), &wire.Empty{})
	f.must(err)
	return slices.ContainsFunc(list.Mounts, func(m *wire.Mount) bool { return m.Path == path })
}

func (f *federation) strikeRename(b blow, name string) (landed, outcome string) {
	from, to := folderIn[b.from]+name, folderIn[opposite[b.from]]+name
	w, cl := f.newWorkload(from, b.large), f.dial("r1")
	w.awaitProgress()

	f.shutValves()
	version, renamed := f.members().Version, make(chan error, 1)
	go func() { renamed <- cl.Rename(f.Context(), from, to) }()
	awaitVersion := func() {
		f.soon(func() error {
			if f.members().Version == version {
				return errors.New("the rename has not come to its next step")
			}
			return nil
		})
		version++
	}
	if awaitVersion(); b.step == "switched" {
		f.valves["r1"].pass()
		awaitVersion()
	}
	if landed = map[bool]string{false: "frozen", true: "switched"}[f.mounted(to)]; f.members().Version != version {
		landed = "another's hands"
	}
	await := func() {
		f.soon(func() error {
			if len(renamed) == 0 {
				return errors.New("the rename has not returned")
			}
			return nil
		})
	}
	f.strike(b, "r1", await)
	await()
	f.must(<-renamed)
	if _, err := cl.Stat(f.Context(), from); !errors.Is(err, fs.ErrNotExist) {
		f.Fatalf("after the rename, a stat of %s gives %v", from, err)
	}

	m := f.awaitMove(to, ended) // by which its data follows
	if m.Step != "done" || f.mounted(to) {
		f.Fatalf("the data has not followed: %v", m)
	}
	w.awaitProgress()
	f.awaitEmpty(b.from)
	rounds := w.check(to)
	f.must(errors.Join(cl.Remove(f.Context(), to), cl.Close()))
	f.awaitEmpty(opposite[b.from])
	return landed, fmt.Sprintf("done, %d rounds", rounds)
}

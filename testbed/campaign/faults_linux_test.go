package campaign

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

// A fault is one use of a kind.
type fault struct {
	*kind
	target int // among the agents, or whatever else the kind aims at
	hold   time.Duration
	pause  time.Duration // before it
	seed   uint64
}

// A strike is a fault that is being injected.
type strike struct {
	*cluster
	fault
	hosts []*host
	rng   *rand.Rand
}

// Each method below injects a fault into s.hosts, holds it, and takes it back. It
// reports whether it saw the fault take effect.

func (s *strike) wait() { time.Sleep(s.hold) }

func (s *strike) kill() (bool, error) { return s.restart(syscall.SIGKILL, nil) }

func (s *strike) terminate() (bool, error) { return s.restart(syscall.SIGTERM, nil) }

func (s *strike) cutPower() (bool, error) {
	return s.restart(syscall.SIGKILL, func(h *host) (bool, error) { return h.volume.cutPower() })
}

func (s *strike) wipe() (bool, error) {
	return s.restart(syscall.SIGKILL, func(h *host) (bool, error) {
		_, err := os.Stat(filepath.Join(h.data(), "FORMAT"))
		return err == nil, eventually(func() error { return os.RemoveAll(h.data()) }) // its tasks may still write
	})
}

// flicker cuts the power again and again, at all stages of a daemon's start.
func (s *strike) flicker() (hit bool, err error) {
	s.hold, hit = 0, true
	for i := 0; i < 3 && hit && err == nil; i++ {
		time.Sleep(time.Duration(s.rng.Int64N(int64(100 * time.Millisecond << (2 * s.rng.IntN(3))))))
		hit, err = s.cutPower()
	}
	return hit, err
}

func (s *strike) wipeAndFlicker() (bool, error) {
	if hit, err := s.wipe(); !hit || err != nil {
		return hit, err
	}
	return s.flicker()
}

func (s *strike) replace() (bool, error) { return s.rejoined(s.wipe()) }

func (s *strike) replaceAndFlicker() (bool, error) { return s.rejoined(s.wipeAndFlicker()) }

// rejoined waits for a server that was wiped, since no other may be until then.
func (s *strike) rejoined(hit bool, err error) (bool, error) {
	if err != nil {
		return hit, err
	}
	return hit, s.await(func() error {
		// The roster may still show the server that was wiped as up.
		if _, err := os.Stat(filepath.Join(s.hosts[0].data(), "admin.conf")); err != nil {
			return err
		}
		return s.operator.serversUp()
	})
}

func (s *strike) restart(signal syscall.Signal, meanwhile func(*host) (bool, error)) (bool, error) {
	hits := []bool{end(signal, s.hosts...)}
	if meanwhile != nil {
		var all errgroup.Group
		hits = append(hits, make([]bool, len(s.hosts))...)
		for i, h := range s.hosts {
			all.Go(func() (err error) {
				hits[i+1], err = meanwhile(h)
				return err
			})
		}
		if err := all.Wait(); err != nil {
			return false, err
		}
	}
	s.wait()
	var err error
	for _, h := range s.hosts {
		err = errors.Join(err, h.start())
	}
	return !slices.Contains(hits, false), err
}

func (s *strike) freeze() (bool, error) { return s.hosts[0].freeze(s.wait) }

func (s *strike) fillAgent() (bool, error) { return s.hosts[0].volume.fill(s.wait) }

func (s *strike) restartFull() (bool, error) {
	var restarted error
	full, err := s.hosts[0].volume.fill(func() {
		end(syscall.SIGKILL, s.hosts...)
		restarted = s.hosts[0].start()
		s.wait()
	})
	return full, errors.Join(err, restarted)
}

// fillServer lets the server stop if it says why, and then starts it again.
func (s *strike) fillServer() (bool, error) {
	h := s.hosts[0]
	before, err := h.log.Stat()
	if err != nil {
		return false, err
	}
	h.mayEnd.Store(true)
	full, err := h.volume.fill(s.wait)
	time.Sleep(time.Second) // one that is stopping
	log, _ := os.ReadFile(h.log.Name())
	if bytes.Contains(log[before.Size():], []byte(syscall.ENOSPC.Error())) {
		s.work.add("servers that ran out of space", 1)
		end(syscall.SIGKILL, h)
		return full, errors.Join(err, h.start())
	}
	if h.mayEnd.Store(false); !h.running() {
		s.findings.add(died, "%s ended, and did not blame its full disk:\n%s", h.name, tail(h.log.Name(), 60))
	}
	return full, err
}

// flip changes one bit in each of a few replicas, behind the agent's back.
func (s *strike) flip() (hit bool, err error) {
	replicas, err := filepath.Glob(filepath.Join(s.hosts[0].data(), "blocks", "*", "*_*_*_*"))
	for i := 0; i < 4 && len(replicas) > 0 && err == nil; i++ {
		if err = flipBit(replicas[s.rng.IntN(len(replicas))], s.rng); err == nil {
			hit = true
		} else if errors.Is(err, fs.ErrNotExist) { // it has grown or gone
			err = nil
		}
	}
	return hit, err
}

func flipBit(path string, rng *rand.Rand) (err error) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	b, at := []byte{0}, rng.Int64N(max(info.Size(), 1))
	if _, err := f.ReadAt(b, at); err != nil {
		return errors.Join(err, fs.ErrNotExist)
	}
	b[0] ^= 1 << rng.IntN(8)
	_, err = f.WriteAt(b, at)
	return errors.Join(err, f.Sync())
}

func (s *strike) others(hosts []*host) []*host {
	return slices.DeleteFunc(slices.Clone(hosts), func(h *host) bool { return slices.Contains(s.hosts, h) })
}

func (s *strike) everyone() []*host { return s.others(slices.Concat(s.daemons(), s.clients)) }

func (s *strike) cutFrom(hosts []*host) (bool, error) {
	return s.network.cut(between(s.hosts, s.others(hosts)), s.wait)
}

func (s *strike) isolate() (bool, error) { return s.cutFrom(s.everyone()) }

func (s *strike) cutFromServers() (bool, error) { return s.cutFrom(s.servers) }

func (s *strike) cutFromAgents() (bool, error) { return s.cutFrom(s.agents) }

func (s *strike) cutFromOneServer() (bool, error) { return s.cutFrom(s.some(s.others(s.servers), 1)) }

func (s *strike) cutFromSomeAgents() (bool, error) {
	return s.cutFrom(s.some(s.agents, 1+s.rng.IntN(agentCount-1)))
}

// cutOneWay leaves the hosts either deaf or dumb.
func (s *strike) cutOneWay() (bool, error) {
	return s.network.cut(between(s.hosts, s.everyone())[s.rng.IntN(2):][:1], s.wait)
}

// split puts a client and some agents on the hosts' side of a partition.
func (s *strike) split() (bool, error) {
	s.hosts = slices.Concat(s.hosts, s.some(s.clients, 1), s.some(s.agents, s.rng.IntN(4)))
	return s.isolate()
}

func (s *strike) some(hosts []*host, n int) (chosen []*host) {
	for _, i := range s.rng.Perm(len(hosts))[:n] {
		chosen = append(chosen, hosts[i])
	}
	return chosen
}

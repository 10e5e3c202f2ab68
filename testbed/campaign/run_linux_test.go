package campaign

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"time"
)

// run plays the rounds while the clients work, and returns what is wrong.
func (c *cluster) run(seed uint64, rounds []round) []finding {
	c.must(storeInput(c.Context(), c.operator.Client))
	var clients []*clientProcess
	for i, h := range c.clients {
		clients = append(clients, c.startClient(h, orders{Name: h.name, Number: i, Seed: seed, Config: c.path("admin.conf")}))
	}
	// However slow the machine is, the faults find data to harm and work under way.
	for _, p := range clients {
		c.must(c.await(p.warm))
	}

	began := time.Now()
	for i, r := range rounds {
		c.play(r)
		mended := time.Now()
		last := c.heal(i == len(rounds)-1 || slices.ContainsFunc(r.damage, func(f fault) bool { return f.kind == flipBits }))
		c.Logf("%s round %d of %d has healed in %.1f s; the last obstacle: %v", time.Now().Format(clockFormat), i+1, len(rounds), time.Since(mended).Seconds(), last)
		if len(c.findings.all()) > 0 {
			rounds = rounds[:i+1]
			break
		}
	}
	c.work.add("seconds", int64(time.Since(began).Seconds()))

	var all ledger
	for _, p := range clients {
		p.stop()
	}
	for _, p := range clients {
		c.collect(p, &all)
	}
	c.audit(&all)
	c.judge(rounds)
	return c.findings.all()
}

func (c *cluster) play(r round) {
	var all sync.WaitGroup
	for _, f := range r.damage {
		// Bits are flipped before anything can be written with fewer copies.
		if f.kind == flipBits {
			c.inject(f)
		} else {
			all.Go(func() { c.inject(f) })
		}
	}
	for _, lane := range r.lanes {
		all.Go(func() {
			for _, f := range lane {
				c.inject(f)
			}
		})
	}
	all.Wait()
	for _, f := range r.finale {
		c.inject(f)
	}
}

func (c *cluster) inject(f fault) {
	time.Sleep(f.pause)
	s := &strike{cluster: c, fault: f, hosts: f.aim(c, f.target), rng: rand.New(rand.NewPCG(f.seed, 0))}
	began := time.Now()
	hit, err := f.inject(s)
	var names []string
	for _, h := range s.hosts {
		names = append(names, h.name)
	}
	if len(names) > 0 && (*logsFlag != "" || *faultsFlag == 0) {
		c.Logf("%s to %s %s %v", began.Format(clockFormat), time.Now().Format(clockFormat), f.name, names)
	}
	if err != nil {
		c.findings.add(unproven, "%s %v: %v", f.name, names, err)
	} else if hit {
		c.faults.add(f.name, 1)
	}
}

// heal waits until the cluster is whole. With verify, every copy is read as well.
// It returns the last thing that it had to wait for.
func (c *cluster) heal(verify bool) (last error) {
	noneLost := time.Now()
	err := c.await(func() error {
		err := c.operator.whole()
		if err == nil && verify {
			err = c.operator.verified()
		}
		last = cmp.Or(err, last)
		// A node that has just come back may yet bring a block with it.
		if !errors.Is(err, errLost) {
			noneLost = time.Now()
		} else if time.Since(noneLost) > 2*deadAfter {
			return errors.Join(err, errHopeless)
		}
		return err
	})
	if err != nil {
		c.findings.add(notHealed, "%v", err)
	}
	return last
}

// judge reports the figures, and whether they are enough to prove anything.
func (c *cluster) judge(rounds []round) {
	planned := map[string]int64{}
	for _, r := range rounds {
		for _, f := range r.faults() {
			planned[f.name]++
		}
	}
	var figures strings.Builder
	var total, all int64
	for _, name := range slices.Sorted(maps.Keys(planned)) {
		n := c.faults.get(name)
		total, all = total+n, all+planned[name]
		fmt.Fprintf(&figures, "%12d %s (of %d)\n", n, name, planned[name])
		// Now and then a short partition meets no packet.
		if n == 0 && planned[name] > 2 {
			c.findings.add(unproven, "%q never took effect", name)
		}
	}
	fmt.Fprintf(&figures, "%12d faults took effect\n", total)
	if total < max(all/2, int64(*faultsFlag)) {
		c.findings.add(unproven, "only %d faults took effect", total)
	}

	const noticed = "corrupt replicas noticed"
	for _, s := range c.servers {
		log, _ := os.ReadFile(s.log.Name())
		c.work.add(noticed, int64(bytes.Count(log, []byte("a replica is corrupt"))))
	}
	if planned[flipBits.name] > 2 && c.work.get(noticed) == 0 {
		c.findings.add(unproven, "no flipped bit was noticed")
	}
	_, failovers := c.operator.lastSeen()
	c.work.add("failovers", failovers)
	for _, name := range slices.Sorted(maps.Keys(c.work.counts)) {
		fmt.Fprintf(&figures, "%12d %s\n", c.work.get(name), name)
	}
	c.Logf("figures:\n%s", &figures)
	for name, perRound := range leastWork {
		if n, least := c.work.get(name), max(int64(perRound*float64(len(rounds)-1)), 1); n < least {
			c.findings.add(unproven, "%d %s are too few; there should be %d", n, name, least)
		}
	}
}

// leastWork is what must be acknowledged for each round after the first: about a
// tenth of the usual.
var leastWork = map[string]float64{
	"namespace changes": 25, "namespace reads": 50,
	"replicated files": 2, "coded files": 2, "syncs": 5, "appends": 5, "records": 5,
	"shuffle jobs": 0.2, "SQL jobs": 0.2,
}

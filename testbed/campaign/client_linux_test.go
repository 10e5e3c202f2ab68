package campaign

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/fallow/fallow/client"
)

// A client is a process on a host of its own, so that it can be cut off. It reads
// its orders, works until its input ends, and then writes its report.
type orders struct {
	Name   string
	Number int
	Seed   uint64
	Config string
}

// A ledger is what clients have been told, and so what must be true at the end.
type ledger struct {
	Calls     []call
	Files     []*file
	Writers   []*recordWriter
	Submitted []job
}

type report struct {
	Ledger   ledger
	Work     map[string]int64
	Findings []finding
}

// A worker is one of a client's loops.
type worker struct {
	*client.Client
	ledger
	name     string
	rng      *rand.Rand
	ctx      context.Context
	stopping <-chan struct{}
	work     *tally
	findings *findings
}

const warmLine = "every workload has begun"

func runClient(in io.Reader, out io.Writer) error {
	log.SetFlags(log.Lmicroseconds)
	var o orders
	if err := json.NewDecoder(in).Decode(&o); err != nil {
		return err
	}
	c, err := client.Dial(o.Config)
	if err != nil {
		return err
	}
	loops := []func(*worker){
		(*worker).changeNames, (*worker).changeNames, (*worker).readNames,
		(*worker).putFiles, (*worker).keepWriting, (*worker).appendToFiles, (*worker).appendRecords,
	}
	for _, k := range jobKinds {
		loops = append(loops, func(w *worker) { w.runJobs(k) })
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var (
		work     tally
		found    findings
		workers  []*worker
		running  sync.WaitGroup
		stopping = make(chan struct{})
	)
	for i, loop := range loops {
		w := &worker{
			Client: c, name: fmt.Sprint(o.Name, "-", i), rng: rand.New(rand.NewPCG(o.Seed, uint64(1+o.Number*len(loops)+i))),
			ctx: ctx, stopping: stopping, work: &work, findings: &found,
		}
		workers = append(workers, w)
		running.Go(func() { loop(w) })
	}
	running.Go(func() {
		needed := []string{"namespace changes", "namespace reads", "replicated files", "coded files", "syncs", "appends", "records"}
		for workers[0].restFor(50 * time.Millisecond) {
			if !slices.ContainsFunc(needed, func(name string) bool { return work.get(name) == 0 }) {
				log.Print(warmLine)
				return
			}
		}
	})
	_, err = io.Copy(io.Discard, in)
	close(stopping)
	defer time.AfterFunc(patience, func() {
		found.add(notHealed, "a call of %s's hangs", o.Name)
		cancel()
	}).Stop()
	running.Wait()

	r := report{Work: work.counts, Findings: found.all()}
	for _, w := range workers {
		r.Ledger.merge(w.ledger)
	}
	return errors.Join(err, c.Close(), json.NewEncoder(out).Encode(r))
}

func (l *ledger) merge(more ledger) {
	l.Calls, l.Files = append(l.Calls, more.Calls...), append(l.Files, more.Files...)
	l.Writers, l.Submitted = append(l.Writers, more.Writers...), append(l.Submitted, more.Submitted...)
}

// rest waits for about d, and reports whether to go on.
func (w *worker) rest(d time.Duration) bool {
	return w.restFor(time.Duration(w.rng.Int64N(int64(2 * d))))
}

func (w *worker) restFor(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-w.stopping:
		return false
	}
}

// ok reports whether a call succeeded. Faults excuse some errors, and no others.
func (w *worker) ok(err error) bool {
	if err == nil {
		return true
	}
	log.Printf("%s: %v", w.name, err)
	for _, excuse := range []error{client.ErrUnavailable, client.ErrNoSpace, client.ErrLeased, context.DeadlineExceeded} {
		if errors.Is(err, excuse) {
			w.work.add("calls that gave up", 1)
			return false
		}
	}
	w.findings.add(wrongAnswer, "%s: %v", w.name, err)
	return false
}

// noteDelay logs a call that has outlasted most faults.
func (w *worker) noteDelay(what string, began time.Time) {
	if took := time.Since(began); took > 10*time.Second {
		log.Printf("%s: %s took %.1f s", w.name, what, took.Seconds())
		w.work.add("calls that took over 10 s", 1)
	}
}

// A clientProcess is the test's end of a client.
type clientProcess struct {
	*host
	cmd    *exec.Cmd
	input  io.WriteCloser
	output bytes.Buffer
}

func (c *cluster) startClient(h *host, o orders) *clientProcess {
	p := &clientProcess{host: h, cmd: h.command("client", executable(c.T))}
	p.cmd.Stdout = &p.output
	var err error
	p.input, err = p.cmd.StdinPipe()
	c.must(err)
	c.must(p.cmd.Start())
	c.must(json.NewEncoder(p.input).Encode(o))
	return p
}

func (p *clientProcess) warm() error {
	text, err := os.ReadFile(p.log.Name())
	if err == nil && !bytes.Contains(text, []byte(warmLine)) {
		return fmt.Errorf("%s gets nothing done, with no faults yet", p.name)
	}
	return err
}

func (p *clientProcess) stop() { _ = p.input.Close() } // fails only if it has ended

func (c *cluster) collect(p *clientProcess, all *ledger) {
	var r report
	if err := errors.Join(p.cmd.Wait(), json.Unmarshal(p.output.Bytes(), &r)); err != nil {
		c.findings.add(died, "%s: %v:\n%s", p.name, err, tail(p.log.Name(), 60))
	}
	all.merge(r.Ledger)
	c.findings.merge(r.Findings...)
	for name, n := range r.Work {
		c.work.add(name, n)
	}
}

package manager

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/scheduler"
	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/wire"
)

const maxQueues = 1000

// Queues describes the queues.
func (m *Manager) Queues() (*wire.QueueList, error) {
	amount := func(a scheduler.Amount) *wire.Amount {
		return &wire.Amount{MilliCores: a.MilliCores, Memory: a.Memory, Percent: a.Percent}
	}
	list := new(wire.QueueList)
	for _, q := range m.Scheduler.Queues() {
		list.Queues = append(list.Queues, &wire.Queue{
			Settings: &wire.QueueSettings{
				Name: q.Name, Weight: &q.Weight, Guarantee: amount(q.Guarantee), Limit: amount(q.Limit),
				PreemptAfter: new(int64(q.PreemptAfter)), Notice: new(int64(q.Notice)),
			},
			Jobs: uint32(q.Jobs), Used: wireResources(q.Used), Demand: wireResources(q.Demand), Share: wireResources(q.Share),
		})
	}
	return list, m.Journal.View(func(v *journal.View) error {
		for _, q := range list.Queues {
			q.Settings.Submitters = &wire.Submitters{Names: submittersOf(v, q.Settings.Name)}
		}
		return nil
	})
}

// SetQueue makes a queue or changes some of its settings.
func (m *Manager) SetQueue(ctx context.Context, req *wire.QueueSettings) (*wire.Empty, error) {
	if err := cmp.Or(auth.CheckName("queue", req.Name), checkSubmitters(req.Submitters.GetNames())); err != nil {
		return nil, err
	}
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.Empty, error) {
		q, _ := findQueue(tx.View, req.Name)
		change(&q, req)
		others := slices.DeleteFunc(queues(tx.View), func(o scheduler.Queue) bool { return o.Name == q.Name })
		if err := cmp.Or(q.Check(), checkBeside(q, others)); err != nil {
			return nil, err
		}
		amount := func(a scheduler.Amount) *record.Amount {
			return &record.Amount{MilliCores: a.MilliCores, Memory: a.Memory, Percent: a.Percent}
		}
		submitters := submittersOf(tx.View, q.Name)
		if req.Submitters != nil {
			submitters = slices.Compact(slices.Sorted(slices.Values(req.Submitters.Names)))
		}
		tx.Put(record.Queues.Str(q.Name), &record.Queue{
			Weight: q.Weight, Guarantee: amount(q.Guarantee), Limit: amount(q.Limit), PreemptAfter: int64(q.PreemptAfter), Notice: int64(q.Notice),
			Submitters: submitters,
		})
		tx.OnCommit(func() { m.Scheduler.SetQueue(q) })
		return &wire.Empty{}, nil
	})
}

func change(q *scheduler.Queue, req *wire.QueueSettings) {
	if req.Weight != nil {
		q.Weight = *req.Weight
	}
	if req.Guarantee != nil {
		q.Guarantee = amountOf(req.Guarantee)
	}
	if req.Limit != nil {
		q.Limit = amountOf(req.Limit)
	}
	if req.PreemptAfter != nil {
		q.PreemptAfter = time.Duration(*req.PreemptAfter)
	}
	if req.Notice != nil {
		q.Notice = time.Duration(*req.Notice)
	}
}

func checkBeside(q scheduler.Queue, others []scheduler.Queue) error {
	var promised float64
	for _, o := range others {
		promised += o.Guarantee.Percent
	}
	switch {
	case len(others) >= maxQueues:
		return fault.Newf(fs.ErrInvalid, "there are %d queues, which is the limit; remove one first", maxQueues)
	case promised+q.Guarantee.Percent > 100+1e-9: // as 33.3, 33.3 and 33.4 may add up to
		return fault.Newf(fs.ErrInvalid, "queue %q cannot be guaranteed %v: other queues are guaranteed %.4g%% already", q.Name, q.Guarantee, promised)
	}
	return nil
}

// RemoveQueue removes a queue whose jobs have all ended.
func (m *Manager) RemoveQueue(ctx context.Context, name string) (*wire.Empty, error) {
	if name == scheduler.DefaultQueue {
		return nil, fault.Newf(fs.ErrInvalid, "the queue %q cannot be removed", name)
	}
	return journal.Once(ctx, m.Journal, func(tx *journal.Tx) (*wire.Empty, error) {
		if _, ok := findQueue(tx.View, name); !ok {
			return nil, noQueue(tx.View, name)
		}
		for key, job := range journal.Scan[record.Job](tx.View, record.Jobs) {
			if job.Queue == name && !ended(job) {
				return nil, fault.Newf(fault.ErrNotEmpty, "queue %q has jobs that have not ended, such as %s; wait for them or cancel them", name, idOf(key.NumAfter(record.Jobs)))
			}
		}
		tx.Delete(record.Queues.Str(name))
		tx.OnCommit(func() { m.Scheduler.RemoveQueue(name) })
		return &wire.Empty{}, nil
	})
}

// checkQueue refuses a job that its queue could never run, if the tenants can
// leave no more than spare.
func checkQueue(v *journal.View, job *spec.Job, spare tenancy.Resources) error {
	q, ok := findQueue(v, job.Queue)
	if !ok && job.QueueLine > 0 {
		return job.Errorf(job.QueueLine, "%w", noQueue(v, job.Queue))
	} else if !ok {
		return noQueue(v, job.Queue)
	}
	limit, described := q.Limit.Of(spare), q.Limit.String()
	if q.Limit.Percent > 0 {
		if spare.MilliCores == 0 {
			return nil // nothing is known of the nodes to come
		}
		described += ", or at most " + scheduler.Amount{Resources: limit}.String() + " with today's nodes"
	}
	for _, s := range job.Stages {
		if !s.Resources.Within(limit) {
			return job.Errorf(s.Line, "stage %q needs %v for each task, but the limit of queue %q is %s", s.Name, scheduler.Amount{Resources: s.Resources}, q.Name, described)
		}
	}
	return nil
}

func noQueue(v *journal.View, name string) error {
	const listed = 10
	var names []string
	for _, q := range queues(v) {
		names = append(names, q.Name)
	}
	if len(names) > listed {
		return fault.Newf(fs.ErrNotExist, "there is no queue %.255q; see `fallow queues`", name)
	}
	return fault.Newf(fs.ErrNotExist, "there is no queue %.255q; the queues are: %s", name, strings.Join(names, ", "))
}

// findQueue returns the settings of a new queue if there is none of that name.
func findQueue(v *journal.View, name string) (q scheduler.Queue, exists bool) {
	if rec := new(record.Queue); auth.CheckName("queue", name) == nil && v.Get(record.Queues.Str(name), rec) {
		return settingsOf(name, rec), true
	}
	return scheduler.NewQueue(name), name == scheduler.DefaultQueue
}

// queues returns them all, the default first.
func queues(v *journal.View) []scheduler.Queue {
	first, _ := findQueue(v, scheduler.DefaultQueue)
	all := []scheduler.Queue{first}
	for key, rec := range journal.Scan[record.Queue](v, record.Queues) {
		if name := key.StrAfter(record.Queues); name != first.Name {
			all = append(all, settingsOf(name, rec))
		}
	}
	return all
}

func settingsOf(name string, rec *record.Queue) scheduler.Queue {
	return scheduler.Queue{
		Name: name, Weight: rec.Weight, Guarantee: amountOf(rec.Guarantee), Limit: amountOf(rec.Limit),
		PreemptAfter: time.Duration(rec.PreemptAfter), Notice: time.Duration(rec.Notice),
	}
}

// An amountMessage is an amount as it is stored or sent.
type amountMessage interface {
	GetMilliCores() int64
	GetMemory() int64
	GetPercent() float64
}

func amountOf(a amountMessage) scheduler.Amount {
	return scheduler.Amount{Resources: tenancy.Resources{MilliCores: a.GetMilliCores(), Memory: a.GetMemory()}, Percent: a.GetPercent()}
}

func wireResources(r tenancy.Resources) *wire.Resources {
	return &wire.Resources{MilliCores: r.MilliCores, Memory: r.Memory}
}

func queueOf(job *record.Job) string { return cmp.Or(job.Queue, scheduler.DefaultQueue) }

package router

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/url"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/storage/namespace"
	"github.com/fallow/fallow/internal/wire"
)

// Jobs serves the federation's jobs. Each stays in the subcluster that has taken it, which
// its id names.
type Jobs struct {
	wire.UnimplementedJobsServer
	Session *federation.Session
}

// A jobsMethod is one of wire.JobsClient's.
type jobsMethod[Req, Reply any] func(wire.JobsClient, context.Context, Req, ...grpc.CallOption) (Reply, error)

func (j *Jobs) in(subcluster string) wire.JobsClient {
	return wire.NewJobsClient(j.Session.Relay(subcluster))
}

// issuer returns the subcluster of an id, or "" if there is none.
func (j *Jobs) issuer(id, prefix string) string {
	if number := record.ParseSerial(strings.TrimPrefix(id, prefix)); number != 0 {
		return j.Session.Table().Issuer(number)
	}
	return ""
}

// of returns the way to a job. Any subcluster can say what is wrong with an id of none.
func (j *Jobs) of(id string) wire.JobsClient {
	return j.in(cmp.Or(j.issuer(id, "job-"), j.Session.Any()))
}

// Get implements wire.JobsServer.
func (j *Jobs) Get(ctx context.Context, req *wire.GetJobRequest) (*wire.Job, error) {
	return j.of(req.Id).Get(ctx, req)
}

// Attempts implements wire.JobsServer.
func (j *Jobs) Attempts(ctx context.Context, req *wire.AttemptsRequest) (*wire.AttemptList, error) {
	return j.of(req.Id).Attempts(ctx, req)
}

// Log implements wire.JobsServer.
func (j *Jobs) Log(ctx context.Context, req *wire.LogRequest) (*wire.LogResponse, error) {
	return j.of(req.Id).Log(ctx, req)
}

// Cancel implements wire.JobsServer.
func (j *Jobs) Cancel(ctx context.Context, req *wire.JobRef) (*wire.Empty, error) {
	return j.of(req.Id).Cancel(ctx, req)
}

// Why implements wire.JobsServer.
func (j *Jobs) Why(ctx context.Context, req *wire.JobRef) (*wire.Explanation, error) {
	return j.of(req.Id).Why(ctx, req)
}

// Answers implements wire.JobsServer.
func (j *Jobs) Answers(ctx context.Context, req *wire.JobRef) (*wire.AnswerList, error) {
	return j.of(req.Id).Answers(ctx, req)
}

// DiscardAnswers implements wire.JobsServer.
func (j *Jobs) DiscardAnswers(ctx context.Context, req *wire.JobRef) (*wire.Empty, error) {
	return j.of(req.Id).DiscardAnswers(ctx, req)
}

// quickly makes a call of a subcluster, unless that is down or hangs.
func quickly[T any](ctx context.Context, s *federation.Session, subcluster string, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := s.Bounded(ctx, subcluster)
	defer cancel()
	reply, err := call(ctx)
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
	}
	return reply, err
}

// List implements wire.JobsServer. It goes through one subcluster after another.
func (j *Jobs) List(ctx context.Context, req *wire.ListJobsRequest) (*wire.JobList, error) {
	list, subclusters := new(wire.JobList), j.Session.Table().Subclusters
	for i, s := range subclusters {
		if s.Number < record.Issuer(record.ParseSerial(strings.TrimPrefix(req.After, "job-"))) {
			continue
		}
		page, err := quickly(ctx, j.Session, s.Name, func(ctx context.Context) (*wire.JobList, error) { return j.in(s.Name).List(ctx, req) })
		switch {
		case errors.Is(err, fault.ErrUnavailable):
			list.Missing = append(list.Missing, s.Name)
		case err != nil:
			return nil, err
		case len(page.Jobs) > 0:
			list.Jobs, list.More = page.Jobs, page.More || i+1 < len(subclusters)
			return list, nil
		}
	}
	return list, nil
}

// ListSchedules implements wire.JobsServer.
func (j *Jobs) ListSchedules(ctx context.Context, req *wire.Empty) (*wire.ScheduleList, error) {
	all, names := new(wire.ScheduleList), j.Session.Table().Names()
	lists, errs := federation.Each(names, func(name string) (*wire.ScheduleList, error) {
		return quickly(ctx, j.Session, name, func(ctx context.Context) (*wire.ScheduleList, error) { return j.in(name).ListSchedules(ctx, req) })
	})
	for i, err := range errs {
		if errors.Is(err, fault.ErrUnavailable) {
			all.Missing = append(all.Missing, names[i])
		} else if err != nil {
			return nil, err
		}
		all.Schedules = append(all.Schedules, lists[i].GetSchedules()...)
	}
	slices.SortStableFunc(all.Schedules, func(a, b *wire.Schedule) int { return cmp.Compare(a.Created, b.Created) })
	return all, nil
}

const schedulePrefix = "schedule-"

// named returns the caller's schedule of a name, or else all others that the caller may see.
func (j *Jobs) named(ctx context.Context, name string) (own *wire.Schedule, others []*wire.Schedule, err error) {
	all, err := j.ListSchedules(ctx, &wire.Empty{})
	for _, s := range all.GetSchedules() {
		if s.Name == name && s.Owner == auth.Caller(ctx).Name {
			return s, nil, nil
		} else if s.Name == name {
			others = append(others, s)
		}
	}
	if len(all.GetMissing()) > 0 {
		err = fault.Newf(fault.ErrUnavailable, "the subcluster %s is unavailable, and may have the schedule %.255q", all.Missing[0], name)
	}
	return nil, others, err
}

// onSchedule makes a call about a schedule, wherever that is.
func onSchedule[Reply any](ctx context.Context, j *Jobs, call jobsMethod[*wire.ScheduleRef, Reply], req *wire.ScheduleRef) (none Reply, _ error) {
	if home := j.issuer(req.Id, schedulePrefix); home != "" && strings.HasPrefix(req.Id, schedulePrefix) {
		return call(j.in(home), ctx, req)
	}
	found, others, err := j.named(ctx, req.Id)
	switch {
	case err != nil:
		return none, err
	case len(others) > 1:
		return none, fault.Newf(fs.ErrInvalid, "%d users have a schedule named %q; give its id, from `fallow job schedule ls`", len(others), req.Id)
	case len(others) == 1:
		found = others[0]
	case found == nil:
		return call(j.in(j.Session.Any()), ctx, req) // which says so
	}
	return call(j.in(j.issuer(found.Id, schedulePrefix)), ctx, &wire.ScheduleRef{Id: found.Id})
}

// GetSchedule implements wire.JobsServer.
func (j *Jobs) GetSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Schedule, error) {
	return onSchedule(ctx, j, wire.JobsClient.GetSchedule, req)
}

// PauseSchedule implements wire.JobsServer.
func (j *Jobs) PauseSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	return onSchedule(ctx, j, wire.JobsClient.PauseSchedule, req)
}

// ResumeSchedule implements wire.JobsServer.
func (j *Jobs) ResumeSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	return onSchedule(ctx, j, wire.JobsClient.ResumeSchedule, req)
}

// RemoveSchedule implements wire.JobsServer. After an earlier try, a name may lead nowhere.
func (j *Jobs) RemoveSchedule(ctx context.Context, req *wire.ScheduleRef) (*wire.Empty, error) {
	if found, _, err := j.recall(ctx, new(wire.Empty)); found || err != nil {
		return &wire.Empty{}, err
	}
	return onSchedule(ctx, j, wire.JobsClient.RemoveSchedule, req)
}

// recall is Session.Recall for a call that is in doubt, but says whether any subcluster has
// not answered.
func (j *Jobs) recall(ctx context.Context, reply proto.Message) (found, unsure bool, err error) {
	if !rpc.Doubted(ctx) {
		return false, false, nil
	}
	memories, errs := federation.Each(j.Session.Table().Names(), func(name string) (*wire.Recollection, error) {
		return quickly(ctx, j.Session, name, func(ctx context.Context) (*wire.Recollection, error) {
			return wire.NewSubclusterClient(j.Session.Relay(name)).Recall(ctx, &wire.Empty{})
		})
	})
	for _, m := range memories {
		if m != nil && m.Reply != nil {
			return true, false, proto.Unmarshal(m.Reply, reply)
		}
	}
	return false, cmp.Or(errs...) != nil, nil
}

// Submit implements wire.JobsServer.
func (j *Jobs) Submit(ctx context.Context, req *wire.SubmitRequest) (*wire.JobRef, error) {
	return submit(ctx, j, wire.JobsClient.Submit, req)
}

// Query implements wire.JobsServer.
func (j *Jobs) Query(ctx context.Context, req *wire.SubmitRequest) (*wire.AnswerList, error) {
	return submit(ctx, j, wire.JobsClient.Query, req)
}

type referring[T any] interface {
	journal.Message[T]
	GetReferral() *wire.Referral
}

// submit has some leader plan a job, which then takes it or says which subcluster is to.
func submit[T any, M referring[T]](ctx context.Context, j *Jobs, call jobsMethod[*wire.SubmitRequest, M], req *wire.SubmitRequest) (M, error) {
	s, reply := j.Session, M(new(T))
	found, unsure, err := j.recall(ctx, reply)
	if found || err != nil {
		return reply, err
	}
	send := func(to string) (M, error) {
		return Route(ctx, s, func(t *mount.Table) (M, error) { return call(wire.NewJobsClient(s.RelayBy(t, to)), ctx, req) })
	}
	names := append(s.Table().Names(), s.Any())
	planner := names[len(names)-1]
	if i := slices.IndexFunc(names, func(name string) bool { return s.Leader(name).GetNodes() > 0 }); i >= 0 {
		planner = names[i]
	}
	req.Choose, req.Firm = len(s.Table().Subclusters) > 1, unsure
	if reply, err = send(planner); err != nil || reply.GetReferral() == nil {
		return reply, err
	}
	req.Choose = false
	to, name := reply.GetReferral().Subcluster, reply.GetReferral().Schedule
	if name != "" {
		unlock, err := s.Lock(ctx, namespace.System+"/schedules/"+auth.Caller(ctx).Name+"/"+url.PathEscape(name))
		if err != nil {
			return nil, err
		}
		defer unlock()
		if old, _, err := j.named(ctx, name); err != nil {
			return nil, err
		} else if old != nil {
			to = j.issuer(old.Id, schedulePrefix)
		}
	}
	return send(to)
}

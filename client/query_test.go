package client_test

import (
	"context"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/wire"
)

// A play is a job manager whose one job takes a step at each Get. Its answers are real
// files, and its log has the calls that it got and the rows that were read.
type play struct {
	wire.JobsClient
	cluster
	client  *client.Client
	answers []*wire.Answer
	steps   []func()
	job     wire.Job
	onQuery func(*wire.SubmitRequest)

	mu  sync.Mutex
	log []string
}

func (c cluster) play(tasks ...uint32) *play {
	p := &play{cluster: c, client: c.Dial(), onQuery: func(*wire.SubmitRequest) {}}
	p.job.State = "running"
	for _, n := range tasks {
		p.job.Stages = append(p.job.Stages, &wire.Stage{Tasks: n})
	}
	client.ReplaceJobs(p.client, p)
	return p
}

func (p *play) folder(stage uint32) string { return fmt.Sprint("/", p.t.Name(), "/", stage) }

func (p *play) answer(ordered bool, stages ...uint32) {
	a := &wire.Answer{Columns: []*wire.AnswerColumn{{Name: "a", Type: "VARCHAR"}}, Ordered: ordered}
	for _, stage := range stages {
		a.Folders = append(a.Folders, &wire.AnswerFolder{Path: p.folder(stage), Stage: stage})
	}
	p.answers = append(p.answers, a)
}

func (p *play) store(stage uint32, number int, rows ...string) {
	var text []byte
	for _, row := range rows {
		text = fmt.Appendf(text, "{\"r\":[%q]}\n", row)
	}
	p.must(p.Client.MkdirAll(p.t.Context(), p.folder(stage), 0o700))
	p.put(fmt.Sprintf("%s/part-%05d", p.folder(stage), number), text, &client.CreateOptions{Overwrite: true, Replicas: 1})
}

func (p *play) succeed(stage uint32, number int, rows ...string) func() {
	return func() {
		p.store(stage, number, rows...)
		p.job.Stages[stage].Succeeded++
	}
}

func (p *play) end(state string, first ...func()) func() {
	return func() {
		for _, step := range first {
			step()
		}
		p.job.State, p.job.Error = state, "no luck"
	}
}

func (p *play) note(event string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.log = append(p.log, event)
}

func (p *play) logged(want string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if got := strings.Join(p.log, " "); got != want {
		return fmt.Errorf("the log is %q, want %q", got, want)
	}
	return nil
}

func (p *play) Query(ctx context.Context, req *wire.SubmitRequest, _ ...grpc.CallOption) (*wire.AnswerList, error) {
	p.onQuery(req)
	return p.Answers(ctx, nil)
}

func (p *play) Answers(ctx context.Context, _ *wire.JobRef, _ ...grpc.CallOption) (*wire.AnswerList, error) {
	return &wire.AnswerList{Job: "job-1", Answers: p.answers}, ctx.Err()
}

func (p *play) Get(context.Context, *wire.GetJobRequest, ...grpc.CallOption) (*wire.Job, error) {
	if p.note("get"); len(p.steps) == 0 {
		p.t.Fatal("the job has no more steps")
	}
	p.steps[0]()
	p.steps = p.steps[1:]
	return &wire.Job{State: p.job.State, Error: p.job.Error, Stages: p.job.Stages}, nil
}

func (p *play) Cancel(ctx context.Context, _ *wire.JobRef, _ ...grpc.CallOption) (*wire.Empty, error) {
	defer p.note("cancel") // last, since the job may end as soon as that is seen
	if p.job.State != "running" {
		return nil, fs.ErrInvalid
	}
	return nil, ctx.Err()
}

func (p *play) DiscardAnswers(ctx context.Context, _ *wire.JobRef, _ ...grpc.CallOption) (*wire.Empty, error) {
	p.note("discard")
	return nil, ctx.Err()
}

func (p *play) query(ctx context.Context) *client.Rows {
	rows, err := p.client.Query(ctx, "", nil)
	p.must(err)
	return rows
}

func (p *play) drain(rows *client.Rows) error {
	for {
		for rows.Next() {
			var a string
			p.must(rows.Scan(&a))
			p.note(a)
		}
		if !rows.NextResultSet() {
			p.must(rows.Close())
			return rows.Err()
		}
		p.note("|")
	}
}

func TestQuery(t *testing.T) {
	c := start(t, 1)
	c.run("ordered parts wait for their turn", func(c cluster) {
		p := c.play(4)
		p.answer(true, 0)
		p.steps = []func(){p.succeed(0, 1, "C"), p.succeed(0, 0, "A", "B"), p.succeed(0, 3, "D"), p.succeed(0, 2), p.end("succeeded")}
		c.must(p.drain(p.query(c.t.Context())))
		c.must(p.logged("get get A B C get get D get discard"))
	})
	c.run("other parts come as they are made", func(c cluster) {
		p := c.play(1, 1, 1)
		p.answer(false, 0, 1)
		p.answers = append(p.answers, &wire.Answer{Columns: p.answers[0].Columns, Rows: []byte(`{"r":["inline"]}`)})
		p.answer(false, 2)
		p.job.Stages[0].InputBytes = 1
		p.steps = []func(){p.succeed(1, 0, "A"), p.succeed(0, 7, "B"), func() {
			p.succeed(0, 2, "C")()
			p.job.Stages[0].Tasks, p.job.Stages[0].StreamedBytes = 2, 1
		}, p.end("succeeded", p.succeed(2, 0, "D"))}
		c.must(p.drain(p.query(c.t.Context())))
		c.must(p.logged("get A get B get C | inline | get D discard"))
	})
	c.run("a failure follows the rows", func(c cluster) {
		p := c.play(1, 1)
		p.answer(true, 0)
		p.steps = []func(){p.succeed(0, 0, "A"), p.end("failed")}
		if err := p.drain(p.query(c.t.Context())); fmt.Sprint(err) != "job-1 failed: no luck" {
			c.t.Errorf("got %v", err)
		}
		c.must(p.logged("get A get"))
	})
	c.run("a folder that is gone gives the job's error", func(c cluster) {
		p := c.play(2)
		p.answer(true, 0)
		p.steps = []func(){func() { p.job.Stages[0].Succeeded++ }, p.end("cancelled")}
		if err := p.drain(p.query(c.t.Context())); fmt.Sprint(err) != "job-1 was cancelled" {
			c.t.Errorf("got %v", err)
		}
	})
	c.run("discarded answers are not empty ones", func(c cluster) {
		p := c.play(1)
		p.answer(true, 0)
		p.steps = []func(){p.end("succeeded", func() { p.job.Stages[0].Succeeded++ })}
		rows, err := p.client.Answers(c.t.Context(), "job-1")
		c.must(err)
		c.fails(p.drain(rows), fs.ErrNotExist)
		c.must(p.logged("get"))
	})
	c.run("a part that is replaced while it is read may have another order", func(c cluster) {
		p := c.play(1)
		p.answer(true, 0)
		var want []string
		for i := range 20_000 {
			want = append(want, fmt.Sprint(i))
		}
		before := c.replicas("*")
		p.steps = []func(){p.succeed(0, 0, want...), p.end("succeeded")}
		rows := p.query(c.t.Context())
		if !rows.Next() {
			c.t.Fatal(rows.Err())
		}
		p.store(0, 0, want...)
		c.stores(len(before) + 1)
		if err := p.drain(rows); err == nil || !strings.Contains(err.Error(), "changed while it was being read") {
			c.t.Errorf("got %v", err)
		}
	})
	c.run("closing early", func(c cluster) {
		for state, want := range map[string]string{"running": "cancel", "succeeded": "cancel discard"} {
			p := c.play(1)
			p.answer(true, 0)
			p.job.State = state
			rows := p.query(c.t.Context())
			c.must(rows.Close())
			c.must(p.drain(rows))
			c.must(p.logged(want))
		}
	})
	c.run("a context cancels the job even before its id is known", func(c cluster) {
		p := c.play(1)
		p.answer(true, 0)
		ctx, cancel := context.WithCancel(c.t.Context())
		p.onQuery, p.steps = func(*wire.SubmitRequest) { cancel() }, []func(){p.end("cancelled")}
		rows := p.query(ctx)
		c.eventually(func() error { return p.logged("cancel") })
		c.fails(p.drain(rows), context.Canceled)
	})
	c.run("exec", func(c cluster) {
		p := c.play(1)
		p.answer(true, 0)
		p.steps = []func(){p.succeed(0, 0, "A"), p.end("succeeded")}
		p.onQuery = func(r *wire.SubmitRequest) {
			p.note(fmt.Sprintln(r.File, string(r.Spec), r.Queue, *r.Priority, r.Parameters["n"].Type, r.Settings))
		}
		c.must(p.client.Exec(c.t.Context(), "SQL", &client.QueryOptions{
			Queue: "q", Priority: new(2), Parameters: map[string]any{"n": 1}, Settings: map[string]string{"a": "b"},
			Progress: func(j *client.Job) { p.note(string(j.State)) },
		}))
		c.must(p.logged("query SQL q 2 INTEGER map[a:b]\n get running get discard"))
	})
}

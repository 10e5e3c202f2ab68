package client

import (
	"cmp"
	"context"
	"time"

	"github.com/fallow/fallow/internal/wire"
)

// QueryOptions say how a SQL script runs. Nil is as good as the zero value.
type QueryOptions struct {
	// File names the script in errors and, without its extension, the job. The
	// default is "query".
	File string
	// Parameters are the values of $name, and under "1", "2" and so on of $1 or ?. A
	// string takes its type from where it is used, as one in quotes does. Others may
	// be nil, booleans, numbers, *big.Int, []byte, time.Time, time.Duration,
	// json.RawMessage, a driver.Valuer, and pointers to or slices of these.
	Parameters map[string]any
	// Settings hold as if the script began with a SET for each.
	Settings map[string]string

	Queue    string // if not empty
	Priority *int   // if not nil

	// Progress is called by Exec and by the methods of Rows each time they are about
	// to wait for the job, which is after changes and about once a second.
	Progress func(*Job)
}

// replyGrace is how long a cancelled Query still waits to learn what job to cancel.
const replyGrace = 2 * time.Second

// Query starts a SQL script, and returns the rows of each of its statements that has
// any. Errors in the script come back here, with their position; those of its job come
// from [Rows.Err]. The job is cancelled if ctx ends or the rows are closed before it does.
func (c *Client) Query(ctx context.Context, sql string, opts *QueryOptions) (*Rows, error) {
	opts = cmp.Or(opts, new(QueryOptions))
	req, err := submitRequest(cmp.Or(opts.File, "query"), []byte(sql), SubmitOptions{Queue: opts.Queue, Priority: opts.Priority, Parameters: opts.Parameters})
	if err := cmp.Or(err, context.Cause(ctx)); err != nil {
		return nil, err
	}
	req.Settings = map[string]string{}
	for name, value := range opts.Settings {
		req.Settings[wire.Text(name)] = wire.Text(value)
	}

	call, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	defer hangUp()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(replyGrace, hangUp) })()
	list, err := c.jobs.Query(call, req)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	rows := newRows(&follower{ctx: ctx, c: c, id: list.Job, progress: opts.Progress}, list)
	rows.own()
	return rows, nil
}

// Exec runs a SQL script to its end. It reads none of the rows that it may return.
func (c *Client) Exec(ctx context.Context, sql string, opts *QueryOptions) error {
	rows, err := c.Query(ctx, sql, opts)
	if err != nil {
		return err
	}
	rows.finish(nil)
	return rows.Err()
}

// Answers returns the rows of a SQL script that was submitted as a job, which need not
// have ended. Closing them does nothing to the job, and they can be read again.
func (c *Client) Answers(ctx context.Context, job string) (*Rows, error) {
	list, err := c.jobs.Answers(ctx, &wire.JobRef{Id: wire.Text(job)})
	if err != nil {
		return nil, err
	}
	return newRows(&follower{ctx: ctx, c: c, id: cmp.Or(list.Job, job)}, list), nil
}

package campaign

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"

	"github.com/anishathalye/porcupine"

	"github.com/fallow/fallow/client"
)

// audit compares the cluster, now at rest, with what the clients were told.
func (c *cluster) audit(l *ledger) {
	ctx, cancel := context.WithTimeout(c.Context(), 2*patience)
	defer cancel()
	c.auditNames(ctx, l.Calls)
	read := reader(ctx, c.operator.Client)
	for _, f := range l.Files {
		if err := f.check(read); err != nil {
			c.findings.add(dataLost, "%v", err)
		} else {
			c.work.add("bytes read back", f.Acked)
		}
	}
	for name, writers := range groupBy(l.Writers, func(r *recordWriter) string { return r.File }) {
		data, err := read(name)
		var acked int64
		if err == nil {
			acked, err = checkRecords(data, writers)
		}
		if c.work.add("bytes read back", acked); err != nil {
			c.findings.add(dataLost, "%s: %v", name, err)
		}
	}
	if acked, back := c.work.get("bytes acknowledged"), c.work.get("bytes read back"); acked != back {
		c.findings.add(unproven, "%d bytes were acknowledged, and %d read back", acked, back)
	}
	for _, j := range l.Submitted {
		if breach, err := c.auditJob(ctx, j); err != nil {
			c.findings.add(breach, "job %s: %v", j.ID, err)
		} else {
			c.work.add(j.Figure, 1)
		}
	}
}

// auditNames ends each folder's history with a listing, which shows a lost change.
func (c *cluster) auditNames(ctx context.Context, calls []call) {
	for folder, history := range groupBy(calls, func(c call) string { return c.Folder }) {
		last := call{Folder: folder, Client: "operator", Op: "list"}
		if err := last.perform(ctx, c.operator.Client); err != nil {
			c.findings.add(notHealed, "%v", err)
		}
		switch result, info := linearize(append(history, last)); result {
		case porcupine.Ok:
			c.work.add("histories checked", 1)
		case porcupine.Illegal:
			picture := filepath.Join(c.logs, path.Base(folder)+".html")
			c.findings.add(notLinearizable, "the %d calls in %s; see %s", len(history), folder, picture)
			c.must(porcupine.VisualizePath(model, info, picture))
		case porcupine.Unknown:
			c.findings.add(unproven, "the check of the %d calls in %s timed out", len(history), folder)
		}
	}
}

func (c *cluster) auditJob(ctx context.Context, j job) (breach, error) {
	ended, err := c.operator.Wait(ctx, j.ID, nil)
	if err != nil {
		return notHealed, err
	}
	attempts, err := c.operator.Attempts(ctx, j.ID)
	var failures []error
	for _, a := range attempts {
		if a.State != client.Succeeded {
			failures = append(failures, fmt.Errorf("%s %s/%d on %s: %s", a.Finished.Format(clockFormat), a.Stage, a.Task, a.Node, a.Error))
		}
	}
	c.work.add("attempts cut short", int64(len(failures)))
	if err != nil || ended.State != client.Succeeded {
		return jobFailed, errors.Join(err, fmt.Errorf("it is %s: %s", ended.State, ended.Error), errors.Join(failures...))
	}
	parts, err := c.operator.Glob(ctx, j.Output+"/*")
	var output []byte
	for _, part := range parts {
		data, readErr := reader(ctx, c.operator.Client)(part)
		output, err = append(output, data...), errors.Join(err, readErr)
	}
	if err != nil {
		return dataLost, err
	}
	return wrongAnswer, checkSums(string(output))
}

func groupBy[T any](items []T, key func(T) string) map[string][]T {
	groups := map[string][]T{}
	for _, item := range items {
		groups[key(item)] = append(groups[key(item)], item)
	}
	return groups
}

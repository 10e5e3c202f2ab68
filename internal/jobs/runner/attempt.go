package runner

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/tenancy/container"
	"github.com/fallow/fallow/internal/wire"
)

// Files in a task's scratch folder.
const (
	credentialFile = ".fallow-config"
	broadcastFile  = ".fallow-broadcast"
)

// patience is how long an attempt holds its container while its data is out of reach.
const patience = 5 * time.Minute

// An attempt is one run of a task.
type attempt struct {
	task *wire.Task
	node string

	log               log
	stderr            tail
	bytesIn, bytesOut int64
}

// run does all reading and writing with the job's own credential.
func (a *attempt) run(ctx context.Context, cred *auth.Credential, box *container.Container) error {
	files, err := client.New(cred.Marshal(), client.WithNode(a.node), client.WithPatience(patience))
	if err != nil {
		return err
	}
	defer func() { _ = files.Close() }()

	t := a.task
	env := append(slices.Clone(t.Env),
		"FALLOW_JOB="+t.Job, "FALLOW_STAGE="+t.Stage, fmt.Sprint("FALLOW_TASK=", t.Index), fmt.Sprint("FALLOW_ATTEMPT=", t.Attempt),
		"FALLOW_NODE="+a.node, "FALLOW_CONFIG="+filepath.Join(box.Dir(), credentialFile))
	in := &input{files: files, task: t, scratch: box.Private()}
	if len(t.Broadcast) > 0 {
		path := filepath.Join(box.Dir(), broadcastFile)
		if err := a.fetchBroadcast(ctx, in, path); err != nil {
			return err
		}
		env = append(env, "FALLOW_BROADCAST="+path)
	}

	out, err := openOutput(ctx, files, t, box.Private())
	if err != nil {
		return err
	}
	defer out.abort()
	var stdout io.Writer = out
	if len(t.Sinks) == 0 {
		stdout = &a.log
	}
	stdin := func(ctx context.Context, w io.Writer) error { return in.writeTo(ctx, counter{w, &a.bytesIn}) }
	if err := box.Run(ctx, t.Command, env, stdin, counter{stdout, &a.bytesOut}, io.MultiWriter(&a.log, &a.stderr)); err != nil {
		return err
	}
	return out.close()
}

func (a *attempt) fetchBroadcast(ctx context.Context, in *input, path string) error {
	// The folder keeps others out; the task may be another user than we are.
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	return errors.Join(f.Chmod(0o444), in.writeFiles(ctx, counter{f, &a.bytesIn}, a.task.Broadcast), f.Close())
}

type counter struct {
	io.Writer
	n *int64
}

func (c counter) Write(p []byte) (int, error) {
	n, err := c.Writer.Write(p)
	*c.n += int64(n)
	return n, err
}

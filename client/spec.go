package client

import (
	"context"
	"io/fs"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/shipping"
)

// A JobSpec describes a job as a YAML spec does, with a field for each key. A zero
// value leaves its key out, and so means the default.
type JobSpec struct {
	Name     string
	Queue    string
	Priority int
	Env      map[string]string
	// Files are put in each task's folder. Each is a local path, or "fallow:" and a
	// path in the cluster, and may end in "#NAME" to go by another name there.
	Files []string

	Schedule string // a cron line
	Timezone string
	Overlap  string
	Deadline string

	Stages []StageSpec
}

// A StageSpec describes one command, which many tasks run.
type StageSpec struct {
	Name string
	Run  string // for sh -c
	Env  map[string]string

	Input  []string // paths or patterns
	Format Format
	Record int64 // bytes in each of the Records
	Split  Split
	Slice  int64 // bytes

	From      []string // stages whose output is its standard input
	Edge      Edge
	Combine   string   // for sh -c, in each task of From
	Broadcast []string // stages whose output is in the file $FALLOW_BROADCAST
	After     []string // stages that it only waits for

	Tasks int
	Sweep []Parameter // a task for each combination; the last changes fastest

	Cores     float64
	Memory    int64 // bytes
	Timeout   time.Duration
	Retries   *int  // new(0) for none
	Speculate *bool // new(false) never to run a task twice at once

	Output    string
	Overwrite bool
	Compress  string // "gzip" or "zstd"
	Marker    bool   // the output gets an empty file _SUCCESS
}

// A Parameter is a variable of a sweep.
type Parameter struct {
	Name   string
	Values []string
}

// A Format says what a stage's input files consist of.
type Format string

// The formats.
const (
	FormatLines   Format = "lines"
	FormatText    Format = "text"    // lines, less a byte-order mark and the CR of each CRLF
	FormatRecords Format = "records" // of a fixed size
	FormatWhole   Format = "whole"   // a task for each file
)

// A Split says how a stage's input is divided.
type Split string

// The ways to split.
const (
	SplitSlices Split = "slices" // streamed to whichever attempt is ready
	SplitBlocks Split = "blocks" // a task for each block
)

// An Edge says how the output of other stages reaches a stage's tasks.
type Edge string

// The edges.
const (
	EdgeShuffle   Edge = "shuffle"    // each key goes to one task, sorted
	EdgeSort      Edge = "sort"       // likewise, and each task's keys come before the next one's
	EdgeBroadcast Edge = "broadcast"  // every task gets everything
	EdgeOneToOne  Edge = "one-to-one" // each task gets the output of one task
)

// SubmitSpec is Submit for a JobSpec. It ships the local Files, whose relative paths
// start from the working folder. Errors give lines of the spec's YAML, as job.yaml.
func (c *Client) SubmitSpec(ctx context.Context, spec *JobSpec) (id string, err error) {
	text, err := spec.YAML()
	if err != nil {
		return "", err
	}
	local := map[string]string{}
	for _, file := range spec.Files {
		e, err := shipping.Parse(file)
		if err != nil {
			return "", fault.Newf(fs.ErrInvalid, "files: %v", err)
		}
		if e.Local {
			local[e.Name] = e.Path
		}
	}
	return c.SubmitWith(ctx, "job.yaml", text, SubmitOptions{Files: local})
}

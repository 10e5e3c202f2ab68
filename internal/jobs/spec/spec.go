// Package spec reads a job's YAML description, and refuses whatever can be seen
// to be wrong without a cluster.
package spec

import (
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/sql/script"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/tenancy"
)

// Limits on a spec.
const (
	MaxSize     = 1 << 20 // bytes of text
	MaxStages   = 1000
	MaxTasks    = 10000 // in one stage
	MaxRetries  = 100
	MaxPriority = 1000 // and its negative is the least

	maxExpanded = 4 << 20   // bytes of values, with aliases written out
	maxName     = 255       // bytes
	maxArgument = 128 << 10 // Linux starts no process with an argument or variable this long
	minSlice    = 1 << 10
	maxSlice    = 64 << 20
	maxRecord   = 1 << 30
	maxCores    = 1024
	minMemory   = 4 << 20 // a shell and a small command need about this much
	maxMemory   = 1 << 44 // keeps sums over a job's tasks far from overflow
)

// What a stage has unless it says otherwise.
const (
	defaultMilliCores = 1000
	defaultMemory     = 512 << 20
	defaultRetries    = 2
)

// A Job is a checked spec.
type Job struct {
	File string
	Name string // by default, File's base name without its extension
	Env  map[string]string

	Queue     string // empty for the default
	QueueLine int
	Priority  int

	Files []File
	Timing

	Script *script.Script // nil unless it is a SQL job

	// Stages has every stage after those it depends on. Where the file has
	// them in such an order already, that order is kept.
	Stages []Stage
	Plan   *record.Plan // that a script's stages come from
}

// A Stage is one command, run by many tasks.
type Stage struct {
	Name string
	Run  string // for sh -c
	Line int
	SQL  *record.Fragment // in place of Run, and of all about input and output

	Inputs []Input
	Format input.Format
	Fixed  bool  // each block of the input is a task
	Slice  int64 // 0 leaves the choice to the data

	From    []int  // indexes of the earlier stages whose output it reads
	After   []int  // indexes of the earlier stages that it only waits for
	Edge    Edge   // empty if From is
	Side    []int  // indexes of the earlier stages whose output it gets in a file
	Combine string // for sh -c, in each task of From

	Sweep []Parameter // of which each task has one combination

	Tasks     int // 0 leaves the choice to the data; never 0 without Inputs or From
	Resources tenancy.Resources
	Retries   int
	Timeout   time.Duration // 0 for none
	Speculate bool

	Output     string // a clean, absolute path, or empty
	OutputLine int
	Overwrite  bool
	Compress   input.Codec // of the output; empty for none
	Marker     bool        // the output gets an empty file _SUCCESS

	Env map[string]string // its own variables only, which override the job's
}

// Sources returns the indexes of the stages whose output s reads.
func (s Stage) Sources() []int { return slices.Concat(s.From, s.Side) }

// Needs returns the indexes of the stages that must be done before s starts.
func (s Stage) Needs() []int { return slices.Concat(s.From, s.Side, s.After) }

// An Input is a path or a pattern that has passed glob.Check.
type Input struct {
	Pattern string
	Line    int
}

// An Edge says how the output of producers reaches a stage's tasks.
type Edge string

// The edges.
const (
	Shuffle   Edge = "shuffle"    // each key goes to one task, sorted
	Sort      Edge = "sort"       // likewise, and each task's keys come before the next one's
	Broadcast Edge = "broadcast"  // every task gets everything
	OneToOne  Edge = "one-to-one" // each task gets the output of one producing task
)

// Parse reads the spec in text, which came from the named file. It stops at the
// first fault, with an error in the form that Errorf gives.
func Parse(file string, text []byte) (*Job, error) {
	if IsSQL(file) {
		return ParseSQL(file, text)
	}
	p := parser{Job: &Job{File: file}}
	root, err := p.document(text)
	if err != nil {
		return nil, err
	}
	if err := p.job(root); err != nil {
		return nil, err
	}
	return p.Job, nil
}

// A parser fills in a Job.
type parser struct {
	*Job
	lines [][]rune // the text, indexed as YAML positions are
}

// Errorf returns an error that reads "file:line: cause". It matches
// fs.ErrInvalid, and any error that format wraps with %w.
func (j *Job) Errorf(line int, format string, args ...any) error {
	return &lineError{j.File, line, fmt.Errorf(format, args...)}
}

type lineError struct {
	file  string
	line  int
	cause error
}

func (e *lineError) Error() string   { return fmt.Sprintf("%s:%d: %v", e.file, e.line, e.cause) }
func (e *lineError) Unwrap() []error { return []error{fs.ErrInvalid, e.cause} }

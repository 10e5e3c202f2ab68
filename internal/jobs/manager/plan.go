package manager

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/span"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// Input that a pipe takes in one go is not worth a stream.
	leastStreamed = 64 << 10
	// Slices are smaller than usual where that gives each core one.
	leastSlice, usualSlice = 1 << 20, 8 << 20
	// bytesPerPartition is measured on the job's input, all that is known in advance.
	bytesPerPartition = 64 << 20
	// maxSplitRecord leaves room for the rest of a task in the message to its agent.
	maxSplitRecord = wire.MaxMessage / 2
)

type stagePlan struct {
	*record.Stage
	splits []*record.Split // one for each task, or for each block if it streams
	bytes  int64           // of stored input that leads to this stage
}

// stored is the files as a job's owner sees them.
type stored interface {
	Blocks(pattern string) ([][]*record.Split, error)
	CheckRead(path string) error
	CheckOutput(path string, overwrite bool) error
}

// A planner checks a job against the files as they are, and settles what it can of
// its tasks.
type planner struct {
	files stored
	job   *spec.Job
	cores int64 // in thousandths, that the tenants could leave
	// listed has the blocks of the files that a SQL job reads.
	listed map[string][]*record.Split

	plans []stagePlan
}

func (p *planner) plan() error {
	for i, s := range p.job.Stages {
		plan := stagePlan{Stage: &record.Stage{Name: s.Name, Output: s.Output}}
		for _, from := range s.From {
			plan.bytes = min(plan.bytes+p.plans[from].bytes, spec.MaxTasks*bytesPerPartition)
		}
		// The tasks at the two ends of a one-to-one edge are paired in advance.
		paired := slices.ContainsFunc(p.job.Stages, func(o spec.Stage) bool { return o.Edge == spec.OneToOne && slices.Contains(o.From, i) })
		planStage := p.planEdge
		if s.SQL != nil {
			planStage = p.planFragment
		} else if len(s.Inputs) > 0 {
			planStage = p.planInput
		}
		if err := planStage(&plan, s, paired); err != nil {
			return err
		}
		if s.Output != "" {
			if err := p.files.CheckOutput(s.Output, s.Overwrite); err != nil {
				return p.job.Errorf(s.OutputLine, "stage %q: output %s: %w", s.Name, s.Output, err)
			}
		}
		p.plans = append(p.plans, plan)
	}
	return nil
}

// width returns how many of a stage's tasks could run at once.
func (p *planner) width(s spec.Stage) int64 { return widthOf(p.cores, s) }

func widthOf(milliCores int64, s spec.Stage) int64 {
	if s.SQL != nil {
		return int64(s.SQL.Width)
	}
	return min(max(milliCores/s.Resources.MilliCores, 1), spec.MaxTasks)
}

func (p *planner) planEdge(plan *stagePlan, s spec.Stage, paired bool) error {
	switch plan.Tasks = uint32(s.Tasks); s.Edge {
	case spec.OneToOne:
		plan.Tasks = cmp.Or(plan.Tasks, p.plans[s.From[0]].Tasks)
		for _, from := range s.From {
			if other := p.plans[from]; other.Tasks != plan.Tasks {
				return p.job.Errorf(s.Line, "stage %q has %d tasks but reads one-to-one from %q, which has %d; give both the same `tasks`",
					s.Name, plan.Tasks, other.Name, other.Tasks)
			}
		}
	case spec.Shuffle, spec.Sort:
		plan.Tasks = cmp.Or(plan.Tasks, uint32(min(max(ceilDiv(plan.bytes, bytesPerPartition), 1), spec.MaxTasks)))
		plan.Partitions, plan.Flexible = plan.Tasks, s.Tasks == 0 && !paired
		if plan.Flexible {
			plan.Partitions = max(plan.Partitions, uint32(p.width(s)))
		}
		plan.Unsized = plan.Flexible || s.Edge == spec.Sort
	default:
		plan.Tasks = cmp.Or(plan.Tasks, 1)
	}
	return nil
}

// planFragment takes over what the SQL planner has decided.
func (p *planner) planFragment(plan *stagePlan, s spec.Stage, _ bool) error {
	f := s.SQL
	if plan.Tasks = f.Width; len(f.From) > 0 {
		plan.Partitions, plan.Flexible, plan.Unsized = f.Width, true, true
	}
	for _, path := range f.Input {
		plan.splits = append(plan.splits, portions(p.listed[path], input.Compressed(path))...)
	}
	if len(f.Input) > 0 {
		plan.Slice, plan.InputBytes, f.Input = f.Slice, lengthOf(plan.splits), nil
	}
	if len(f.Exports) > 0 {
		plan.Output = f.Exports[0].Destination
	}
	return nil
}

// portions returns a file's blocks, or one for all of it.
func portions(file []*record.Split, whole bool) []*record.Split {
	if !whole {
		return file
	}
	b := join(file)
	b.Pieces = []*record.Piece{proto.CloneOf(b.Pieces[0])}
	b.Pieces[0].Length = b.Pieces[0].FileSize
	return []*record.Split{b}
}

func (p *planner) planInput(plan *stagePlan, s spec.Stage, paired bool) error {
	blocks, err := p.blocks(s)
	if err != nil {
		return err
	}
	plan.bytes = lengthOf(blocks)
	work := plan.bytes + int64(len(blocks))*input.OpenCost
	switch {
	case s.Tasks > 0:
		plan.splits = divide(blocks, s.Tasks)
	case len(blocks) == 0:
		plan.splits = divide(nil, 1)
	case s.Fixed || s.Format.Kind == input.Whole:
		plan.splits = blocks
	case paired:
		plan.splits = pack(blocks, int(p.width(s)))
	case work <= leastStreamed+input.OpenCost && s.Slice == 0 && len(blocks) == 1:
		plan.splits = blocks
	default:
		plan.splits, plan.InputBytes = blocks, plan.bytes
		plan.Slice = cmp.Or(s.Slice, min(max(work/p.width(s), leastSlice), usualSlice))
		var weight int64
		for _, b := range blocks {
			weight += span.Weight(b.Pieces[0].Length, plan.Slice, input.Compressed(b.Pieces[0].Path))
		}
		plan.Tasks = uint32(min(ceilDiv(weight, plan.Slice), p.width(s)))
		return nil
	}

	if plan.Tasks = uint32(len(plan.splits)); plan.Tasks > spec.MaxTasks {
		return p.job.Errorf(s.Line, "stage %q would have a task for each of %d blocks or files, and the limit is %d; give it less input", s.Name, plan.Tasks, spec.MaxTasks)
	}
	for _, split := range plan.splits {
		if proto.Size(split) > maxSplitRecord {
			return p.job.Errorf(s.Line, "stage %q would give one task %d pieces of input, too many to list; give the stage more `tasks`", s.Name, len(split.Pieces))
		}
	}
	return nil
}

// blocks returns the blocks of a stage's input. A file that cannot be divided is one
// block, and one that several patterns name counts once.
func (p *planner) blocks(s spec.Stage) (blocks []*record.Split, err error) {
	seen, whole := map[uint64]bool{}, s.Format.Kind == input.Whole
	for _, in := range s.Inputs {
		files, err := p.files.Blocks(in.Pattern)
		for i := 0; i < len(files) && err == nil; i++ {
			first := files[i][0].Pieces[0]
			switch {
			case seen[first.File] || first.FileSize == 0 && !whole:
			case whole || input.Compressed(first.Path):
				blocks = append(blocks, portions(files[i], true)...)
			default:
				blocks, err = append(blocks, files[i]...), s.Format.Check(first.Path, first.FileSize)
			}
			seen[first.File] = true
		}
		if err != nil {
			return nil, p.job.Errorf(in.Line, "stage %q: input %s: %w", s.Name, in.Pattern, err)
		}
	}
	return blocks, nil
}

// checkFiles reports a file to be shipped that is not there. Local ones should have
// been sent to the folder shipped.
func (p *planner) checkFiles(shipped string) error {
	for _, f := range p.job.Files {
		path := f.Path
		if f.Local && shipped == "" {
			return p.job.Errorf(f.Line, "files: %s is on the submitter's machine, and was not sent with the job", f.Path)
		} else if f.Local {
			path = shipped + "/" + f.Name
		}
		if err := p.files.CheckRead(path); err != nil {
			return p.job.Errorf(f.Line, "files: %s: %w", f.Path, err)
		}
	}
	return nil
}

func explainOutput(err error) error {
	if errors.Is(err, fs.ErrExist) {
		return fault.Newf(fs.ErrExist, "it already exists; remove it, or add `overwrite: true` to the stage")
	}
	return err
}

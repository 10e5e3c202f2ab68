package manager

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// How input is divided among tasks when the spec does not say.
const (
	minSplit = 8 << 20
	maxSplit = 128 << 20
	// openCost is how many bytes could be read in the time that opening a file takes.
	openCost = 32 << 10
	// bytesPerReducer is measured on the job's input, all that is known in advance.
	bytesPerReducer = 64 << 20
	maxNear         = 3
	// maxSplitRecord leaves room for the rest of a task in the message to its agent.
	maxSplitRecord = wire.MaxMessage / 2
)

type stagePlan struct {
	tasks  int
	splits []*record.Split // one per task, for a stage with input
	bytes  int64           // of stored input that leads to this stage
}

// plan checks a job against the files as they are, and fixes its tasks.
func plan(v *journal.View, files Files, who auth.Identity, job *spec.Job, cores int) ([]stagePlan, error) {
	plans := make([]stagePlan, len(job.Stages))
	for i, s := range job.Stages {
		p := &plans[i]
		blocks, err := inputOf(v, files, who, job, s)
		if err != nil {
			return nil, err
		}
		p.bytes = lengthOf(blocks)
		for _, from := range s.From {
			p.bytes = min(p.bytes+plans[from].bytes, spec.MaxTasks*bytesPerReducer)
		}

		switch {
		case len(s.Inputs) > 0 && s.Tasks > 0:
			p.splits, p.tasks = divide(blocks, s.Tasks), s.Tasks
		case len(s.Inputs) > 0:
			p.splits = pack(blocks, cores)
			p.tasks = len(p.splits)
		case s.Edge == spec.OneToOne:
			p.tasks = cmp.Or(s.Tasks, plans[s.From[0]].tasks)
			for _, from := range s.From {
				if plans[from].tasks != p.tasks {
					return nil, job.Errorf(s.Line, "stage %q has %d tasks but reads one-to-one from %q, which has %d; give both the same `tasks`",
						s.Name, p.tasks, job.Stages[from].Name, plans[from].tasks)
				}
			}
		case s.Edge == spec.Shuffle:
			p.tasks = cmp.Or(s.Tasks, int(max(ceilDiv(p.bytes, bytesPerReducer), 1)))
		default:
			p.tasks = cmp.Or(s.Tasks, 1)
		}

		for _, split := range p.splits {
			if proto.Size(split) > maxSplitRecord {
				return nil, job.Errorf(s.Line, "stage %q would give one task %d pieces of input, too many to list; give the stage more `tasks`", s.Name, len(split.Pieces))
			}
		}
		if s.Output != "" {
			if err := files.CheckOutput(v, who, s.Output, s.Overwrite); err != nil {
				return nil, job.Errorf(s.OutputLine, "stage %q: output %s: %w", s.Name, s.Output, explainOutput(err))
			}
		}
	}
	return plans, nil
}

// inputOf returns the blocks of a stage's input. A file that several patterns
// name counts once.
func inputOf(v *journal.View, files Files, who auth.Identity, job *spec.Job, s spec.Stage) (blocks []*record.Split, err error) {
	seen := map[uint64]bool{}
	for _, in := range s.Inputs {
		found, err := files.Blocks(v, who, in.Pattern)
		if err != nil {
			return nil, job.Errorf(in.Line, "stage %q: input %s: %w", s.Name, in.Pattern, err)
		}
		found = slices.DeleteFunc(found, func(b *record.Split) bool { return seen[b.Pieces[0].File] })
		for _, b := range found {
			seen[b.Pieces[0].File] = true
		}
		blocks = append(blocks, found...)
	}
	return blocks, nil
}

func explainOutput(err error) error {
	if errors.Is(err, fs.ErrExist) {
		return fault.Newf(fs.ErrExist, "it already exists; remove it, or add `overwrite: true` to the stage")
	}
	return err
}

// pack makes about a split for each core, within bounds. A large block is cut,
// and small files are put together; the blocks of one file never are, since
// they lie on different nodes. The splits keep the input's order.
func pack(blocks []*record.Split, cores int) []*record.Split {
	total := lengthOf(blocks) + int64(len(blocks))*openCost
	target := min(max(total/int64(max(cores, 1)), minSplit), maxSplit)

	var splits, group []*record.Split
	var cost int64
	for _, b := range blocks {
		piece := b.Pieces[0]
		alone := piece.Length > target || piece.Length < piece.FileSize
		if len(group) > 0 && (alone || cost+piece.Length > target) {
			splits, group, cost = append(splits, join(group)), nil, 0
		}
		if alone {
			splits = append(splits, divide([]*record.Split{b}, int(ceilDiv(piece.Length, target)))...)
			continue
		}
		group, cost = append(group, b), cost+piece.Length+openCost
	}
	if len(group) > 0 || len(splits) == 0 {
		splits = append(splits, join(group))
	}
	if len(splits) > spec.MaxTasks {
		return divide(blocks, spec.MaxTasks)
	}
	return splits
}

// divide cuts the blocks, in order, into n splits of equal length.
func divide(blocks []*record.Split, n int) []*record.Split {
	splits := make([]*record.Split, n)
	left, used := lengthOf(blocks), int64(0) // used is of blocks[0]
	for i := range splits {
		var group []*record.Split
		for want := ceilDiv(left, int64(n-i)); want > 0; {
			whole := blocks[0].Pieces[0]
			length := min(want, whole.Length-used)
			part := &record.Piece{Path: whole.Path, File: whole.File, FileSize: whole.FileSize, Offset: whole.Offset + used, Length: length}
			group = append(group, &record.Split{Pieces: []*record.Piece{part}, Near: blocks[0].Near})
			want, left, used = want-length, left-length, used+length
			if used == whole.Length {
				blocks, used = blocks[1:], 0
			}
		}
		splits[i] = join(group)
	}
	return splits
}

// join makes one split of several, near the nodes that hold most of it.
func join(group []*record.Split) *record.Split {
	joined, held := new(record.Split), map[string]int64{}
	for _, s := range group {
		joined.Pieces = append(joined.Pieces, s.Pieces[0])
		for _, node := range s.Near {
			held[node] += s.Pieces[0].Length
		}
	}
	near := slices.SortedFunc(maps.Keys(held), func(a, b string) int { return cmp.Or(cmp.Compare(held[b], held[a]), cmp.Compare(a, b)) })
	joined.Near = near[:min(len(near), maxNear)]
	return joined
}

func lengthOf(blocks []*record.Split) (n int64) {
	for _, b := range blocks {
		n += b.Pieces[0].Length
	}
	return n
}

func ceilDiv(a, b int64) int64 { return (a + b - 1) / b }

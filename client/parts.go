package client

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/wire"
)

// lostTries is how often a part that has no readable copy is opened anew.
const lostTries = 3

// A partReader reads the files of one answer, end to end, as its job makes them.
type partReader struct {
	job     *follower
	ordered bool
	folders []*partFolder

	part   part // being read, up to offset
	offset int64
	file   *File
}

type partFolder struct {
	*wire.AnswerFolder
	successes uint32 // of its stage, when it was last listed
	complete  bool   // seen has all that there will be
	seen      map[int]bool
	unread    []part // by number
}

type part struct {
	path   string
	number int
	size   int64
	id     uint64 // of the file that is being read
	rows   []byte // if they came with the job, and there is no file
}

func newPartReader(job *follower, a *wire.Answer) *partReader {
	r := &partReader{job: job, ordered: a.Ordered}
	for _, f := range a.Folders {
		r.folders = append(r.folders, &partFolder{AnswerFolder: f, seen: map[int]bool{}})
	}
	return r
}

func (r *partReader) Read(p []byte) (n int, err error) {
	for r.offset == r.part.size {
		next, err := r.next()
		if err != nil {
			return 0, err
		}
		r.part, r.offset, r.file = next, 0, nil
	}
	if r.part.rows != nil {
		n = copy(p, r.part.rows[r.offset:])
		r.offset += int64(n)
		return n, nil
	}
	err = r.persist(func() error {
		if n, err = r.readPart(p); err != nil {
			r.file = nil
		}
		return err
	})
	r.offset += int64(n)
	return n, err
}

func (r *partReader) readPart(p []byte) (n int, err error) {
	if r.file == nil {
		if r.file, err = r.job.c.Open(r.job.ctx, r.part.path); err != nil {
			return 0, err
		}
		// A task that runs again may give its rows in another order.
		if r.file.info.Size() != r.part.size || r.offset > 0 && r.file.info.ID() != r.part.id {
			return 0, fmt.Errorf("%s changed while it was being read; run the query again", r.part.path)
		}
		r.file.offset, r.part.id = r.offset, r.file.info.ID()
	}
	return r.file.Read(p)
}

// persist repeats try while what it needs is gone. Either the job has failed and removed
// it, or a task that runs again is replacing it.
func (r *partReader) persist(try func() error) error {
	for tries := 1; ; tries++ {
		settled := r.job.ended()
		err := try()
		lost := errors.Is(err, ErrLost)
		if !lost && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if settled && tries > 1 || lost && tries == lostTries {
			return fmt.Errorf("the answer of %s is gone; run the query again: %w", r.job.id, err)
		}
		if err := r.job.poll(tries > 1); err != nil {
			return err
		}
	}
}

// next waits for a part whose turn it is, and returns io.EOF after the last.
func (r *partReader) next() (part, error) {
	for err := r.job.err(); ; err = r.job.poll(true) {
		if err != nil {
			return part{}, err
		}
		complete := true
		for _, f := range r.folders {
			if len(f.unread) == 0 || r.ordered {
				if err := r.look(f); err != nil {
					return part{}, err
				}
			}
			if len(f.unread) > 0 && (!r.ordered || f.complete || f.unread[0].number == len(f.seen)-len(f.unread)) {
				next := f.unread[0]
				f.unread = f.unread[1:]
				return next, nil
			}
			complete = complete && f.complete
		}
		if complete {
			return part{}, io.EOF
		}
	}
}

// look lists a folder if what is known of the job says that it has new parts.
func (r *partReader) look(f *partFolder) error {
	var stage *wire.Stage
	if stages := r.job.last.Load().GetStages(); int(f.Stage) < len(stages) {
		stage = stages[f.Stage]
	} else if r.job.ended() {
		return fmt.Errorf("the server puts an answer in stage %d of %q, which has no such stage", f.Stage, r.job.id)
	}
	if stage == nil || f.complete {
		return nil
	}
	if rows, enclosed := r.job.last.Load().Answers[f.Path]; enclosed && len(f.seen) == 0 {
		f.complete, f.unread = true, []part{{size: int64(len(rows)), rows: rows}}
		return nil
	}
	// The count of tasks is an estimate until some have run and all input is committed.
	complete := r.job.ended() || stage.Succeeded > 0 && stage.Succeeded == stage.Tasks && stage.Running == 0 && stage.StreamedBytes >= stage.InputBytes
	if int(stage.Succeeded) > len(f.seen) && (stage.Succeeded != f.successes || complete) {
		if err := r.persist(func() error { return r.list(f) }); err != nil {
			return err
		}
		f.successes = stage.Succeeded
	}
	f.complete = complete
	return nil
}

func (r *partReader) list(f *partFolder) error {
	entries, err := r.job.c.ReadDir(r.job.ctx, f.Path)
	for _, e := range entries {
		digits, isPart := strings.CutPrefix(e.Name(), "part-")
		if number, err := strconv.Atoi(digits); isPart && err == nil && !f.seen[number] {
			f.seen[number], f.unread = true, append(f.unread, part{path: f.Path + "/" + e.Name(), number: number, size: e.Size()})
		}
	}
	slices.SortFunc(f.unread, func(a, b part) int { return a.number - b.number })
	return err
}

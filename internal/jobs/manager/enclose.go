package manager

import (
	"fmt"
	"path"
	"strings"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/wire"
)

// Most stages of a query hand on a few rows, for which storing a file would take longer
// than all else that they do. Such a file is enclosed in the attempt's result instead,
// journaled with its commit, and enclosed again in each reader's task.
const (
	maxEnclosed = 256 << 10
	// An answer stays as long as its job is remembered.
	maxEnclosedAnswer = 32 << 10
	maxJobEnclosed    = 4 << 20
)

func enclosedAnswers(job uint64) record.Key { return record.Enclosed.Num(job).Num(0) }
func enclosedEdges(job uint64) record.Key   { return record.Enclosed.Num(job).Num(1) }

func (r *run) enclosedKey(k sink, task int) record.Key {
	if k.answer {
		return enclosedAnswers(r.number).Str(k.parts())
	}
	return enclosedEdges(r.number).Str(k.part(task))
}

// allowEnclosing lets a try's sinks enclose their files while the job has room for that,
// and returns how much room they may take. The caller has the lock.
func (d *driver) allowEnclosing(t *try, sinks []*wire.Sink) (room int64) {
	s := t.stage
	for i, k := range d.layout.sinks(s.index) {
		var most int64
		switch {
		case s.SQL == nil:
		case !k.leaves():
			most = maxEnclosed
		case k.answer && s.source == nil && s.shape.tasks == 1: // so that it is all of it
			most = maxEnclosedAnswer
		}
		if d.enclosed+room+most <= maxJobEnclosed {
			sinks[i].Enclose, room = most, room+most
		}
	}
	d.enclosed += room
	return room
}

func enclosedSize(stored []*wire.Stored) (total int64) {
	for _, s := range stored {
		total += int64(len(s.Enclosed))
	}
	return total
}

// commitSink makes what an attempt has for a sink its task's, in place of any that was lost.
func (d *driver) commitSink(tx *journal.Tx, k sink, t *try, enclosed []byte) error {
	switch {
	case t.stage.SQL == nil:
	case k.destination != "":
		return d.commitFiles(tx, k, t, string(enclosed))
	case enclosed != nil:
		tx.Put(d.enclosedKey(k, t.index), &record.Text{Text: enclosed})
		return d.Files.Remove(tx, k.part(t.index))
	default:
		tx.Delete(d.enclosedKey(k, t.index))
	}
	return d.Files.Move(tx, d.layout.owner, k.attempt(t.number), k.part(t.index), true)
}

// commitFiles puts the numbered files of an attempt in its task's folder, under the names
// that it has enclosed, a line for each.
func (d *driver) commitFiles(tx *journal.Tx, k sink, t *try, names string) error {
	err := d.Files.Remove(tx, k.part(t.index))
	for i, name := range strings.FieldsFunc(names, func(r rune) bool { return r == '\n' }) {
		if err == nil {
			err = d.Files.Move(tx, d.layout.owner, fmt.Sprint(k.attempt(t.number), "-", i), k.part(t.index)+"/"+name, false)
		}
	}
	return err
}

// enclose adds to a task those of the files that it reads which were not stored.
func (d *driver) enclose(task *wire.Task) error {
	task.Enclosed = map[string][]byte{}
	return d.Journal.View(func(v *journal.View) error {
		for _, slot := range task.Slots {
			if len(slot.Paths) == 0 {
				continue
			}
			folder := append(enclosedEdges(d.number), path.Dir(slot.Paths[0])+"/"...)
			for key, file := range journal.Scan[record.Text](v, folder) {
				task.Enclosed[key.StrAfter(enclosedEdges(d.number))] = file.Text
			}
		}
		return nil
	})
}

func answersIn(v *journal.View, job uint64) map[string][]byte {
	answers := map[string][]byte{}
	for key, rows := range journal.Scan[record.Text](v, enclosedAnswers(job)) {
		answers[key.StrAfter(enclosedAnswers(job))] = rows.Text
	}
	return answers
}

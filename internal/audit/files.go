package audit

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

const (
	// fileCount is how many files share a log's size, so that it loses only a small part at a time.
	fileCount = 16
	fileName  = "%010d.jsonl"
)

// files are numbered, and only the last is written. None is ever renamed, so that they can
// be read and shipped meanwhile.
type files struct {
	dir     string
	size    int64 // of all
	last    *os.File
	written int64 // to that one
}

func (f *files) each() int64 { return f.size / fileCount }

func pathOf(dir string, number int) string { return filepath.Join(dir, fmt.Sprintf(fileName, number)) }

// numbersIn returns the numbers of the files in dir, the latest first.
func numbersIn(dir string) (numbers []int, err error) {
	entries, err := os.ReadDir(dir)
	for _, e := range slices.Backward(entries) {
		var n int
		if _, err := fmt.Sscanf(e.Name(), fileName, &n); err == nil && e.Name() == fmt.Sprintf(fileName, n) {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

// append writes whole lines, or none.
func (f *files) append(lines []byte) error {
	if f.last == nil || f.written > 0 && f.written+int64(len(lines)) > f.each() {
		if err := errors.Join(f.close(), f.next()); err != nil {
			return err
		}
	}
	if _, err := f.last.Write(lines); err != nil {
		return errors.Join(err, f.last.Truncate(f.written))
	}
	f.written += int64(len(lines))
	return nil
}

// next starts a file, and removes the oldest ones to leave room for it. Each term has
// its own, since a crash may have cut the last line of the one before.
func (f *files) next() error {
	if err := os.MkdirAll(f.dir, 0o700); err != nil {
		return err
	}
	numbers, err := numbersIn(f.dir)
	if err != nil {
		return err
	}
	latest, total := 0, f.each()
	for _, n := range numbers {
		latest = max(latest, n)
		if info, err := os.Stat(pathOf(f.dir, n)); err == nil {
			total += max(info.Size(), f.each()/64) // which bounds their number too
		}
		if total > f.size {
			if err := os.Remove(pathOf(f.dir, n)); err != nil {
				return err
			}
		}
	}
	f.written = 0
	f.last, err = os.OpenFile(pathOf(f.dir, latest+1), os.O_WRONLY|os.O_CREATE|os.O_EXCL|os.O_APPEND, 0o600)
	return err
}

func (f *files) close() error {
	last := f.last
	if f.last = nil; last == nil {
		return nil
	}
	return errors.Join(last.Sync(), last.Close())
}

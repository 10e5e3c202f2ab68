package audit

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// MaxLimit is the most events that one search returns.
const MaxLimit = 10_000

// A Filter asks for the latest events that match all of its fields that are set.
type Filter struct {
	User             string
	Call             string // a service, a method, or both as in "Files.Remove"
	Path             string // or anything under it
	Refused, Durable bool
	Since, Until     time.Time // the second is left out
	Limit            int
}

func (f Filter) check() error {
	if f.Limit < 1 || f.Limit > MaxLimit {
		return fault.Newf(fs.ErrInvalid, "the limit must be from 1 to %d; go further back with --until", MaxLimit)
	}
	return nil
}

func (f Filter) matches(e Event) bool {
	service, method, _ := strings.Cut(e.Call, ".")
	called := func(name string) bool { return strings.EqualFold(name, f.Call) }
	under := func(p string) bool { return p == f.Path || strings.HasPrefix(p, strings.TrimSuffix(f.Path, "/")+"/") }
	return (f.User == "" || e.User == f.User) &&
		(f.Call == "" || called(e.Call) || called(service) || called(method)) &&
		(f.Path == "" || slices.ContainsFunc(e.Paths, under)) &&
		(!f.Refused || e.Outcome == Refused) && (!f.Durable || e.Durable) &&
		!e.Time.Before(f.Since) && (f.Until.IsZero() || e.Time.Before(f.Until))
}

// A search holds the latest matches so far.
type search struct {
	Filter
	found []match
}

type match struct {
	time time.Time
	line []byte
}

func (s *search) offer(line []byte) error {
	// Most lines can be passed over without being parsed.
	if s.User != "" && !bytes.Contains(line, []byte(s.User)) || s.Refused && !bytes.Contains(line, []byte(Refused)) || s.Durable && !bytes.Contains(line, []byte("durable")) {
		return nil
	}
	switch e, err := Parse(line); {
	case e.Format > Format:
		return err
	case err == nil && s.matches(e): // a crash may cut a file's last line
		if s.found = append(s.found, match{e.Time, bytes.Clone(line)}); len(s.found) > 2*s.Limit {
			s.trim()
		}
	}
	return nil
}

// trim orders the matches, and drops the oldest and those that were found twice.
func (s *search) trim() {
	slices.SortFunc(s.found, func(a, b match) int { return cmp.Or(a.time.Compare(b.time), bytes.Compare(a.line, b.line)) })
	s.found = slices.CompactFunc(s.found, func(a, b match) bool { return bytes.Equal(a.line, b.line) })
	s.found = slices.Delete(s.found, 0, max(len(s.found)-s.Limit, 0))
}

func (s *search) lines() (lines [][]byte) {
	s.trim()
	for _, m := range s.found {
		lines = append(lines, m.line)
	}
	return lines
}

func (s *search) inFiles(ctx context.Context, dir string) error {
	numbers, err := numbersIn(dir)
	for i := 0; i < len(numbers) && err == nil && len(s.found) < s.Limit; i++ {
		if err = s.inFile(ctx, pathOf(dir, numbers[i])); errors.Is(err, fs.ErrNotExist) {
			return nil // it has just made room for a new one
		}
	}
	return err
}

func (s *search) inFile(ctx context.Context, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	// A file's time is coarser than an event's.
	if info, err := f.Stat(); err != nil || info.ModTime().Add(time.Minute).Before(s.Since) {
		return err
	}
	lines := bufio.NewScanner(f)
	lines.Buffer(nil, 64<<20) // a power cut may leave a long run of zeros
	for lines.Scan() {
		if err := cmp.Or(ctx.Err(), s.offer(lines.Bytes())); err != nil {
			return err
		}
	}
	return lines.Err()
}

// SearchFiles returns the lines of the matching events in a Log's folder, the oldest first.
func SearchFiles(ctx context.Context, dir string, f Filter) ([][]byte, error) {
	if err := f.check(); err != nil {
		return nil, err
	}
	s := &search{Filter: f}
	err := s.inFiles(ctx, dir)
	return s.lines(), err
}

// Search is SearchFiles for this server's files and the journal together.
func (l *Log) Search(ctx context.Context, f Filter) ([][]byte, error) {
	if err := cmp.Or(f.check(), l.flush(ctx)); err != nil {
		return nil, err
	}
	s := &search{Filter: f}
	if err := s.inFiles(ctx, l.Dir); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR) {
		return nil, err
	}
	err := l.Journal.View(func(v *journal.View) error {
		for _, e := range journal.Scan[record.Text](v, record.Audit) {
			if err := s.offer(e.Text); err != nil {
				return err
			}
		}
		return nil
	})
	return s.lines(), err
}

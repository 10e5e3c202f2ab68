package text

import (
	"io"

	"github.com/fallow/fallow/internal/jobs/input"
)

// Advance moves a scanner that is not Whole to the first record that starts at or after
// an offset, or to the end. A record is known to start at floor, and none before counts.
//
// A line starts either inside quotes or outside. Both guesses are followed from some way
// back, until they agree or one of them makes a record that is too long; failing that,
// from further back. Should the right guess be given up, the file has such a record
// before offset, and the range that owns it fails.
func (s *Scanner) Advance(offset, floor int64) error {
	until := s.until
	defer s.Expect(until)
	s.Expect(offset)
	back := int64(input.Overhang)
	if s.Syntax.Quote == 0 {
		back = 0
	}
	for ; offset-back > floor; back *= 8 {
		if found, err := s.guess(offset-back, offset); found || err != nil {
			return err
		}
	}
	s.move(floor)
	for s.Offset() < offset {
		if _, err := s.Next(); err != nil {
			return unlessEnd(err)
		}
	}
	return nil
}

func unlessEnd(err error) error {
	if err == io.EOF { //nolint:errorlint // it is never wrapped
		return nil
	}
	return err
}

func (s *Scanner) move(offset int64) {
	if offset < s.base || offset > s.base+int64(len(s.buf)) {
		s.buf, s.base, s.ended = s.buf[:0], offset, false
	}
	s.start, s.next = int(offset-s.base), int(offset-s.base)
}

// guess is Advance for one try, from the first line that starts at or after from.
func (s *Scanner) guess(from, offset int64) (found bool, err error) {
	s.move(from - 1)
	if _, err := s.line(); err != nil {
		return true, unlessEnd(err)
	}
	quoted := [2]bool{false, s.Syntax.Quote != 0}
	began := [2]int64{s.Offset(), s.Offset()} // each one's record, at the latest
	for s.Offset() < offset || quoted[0] && quoted[1] {
		s.start = s.next
		line, err := s.line()
		if err != nil {
			return true, unlessEnd(err)
		}
		for i := range quoted {
			if quoted[i] = s.Syntax.endsQuoted(line, quoted[i]); !quoted[i] {
				began[i] = s.Offset()
			}
		}
		for i := range quoted {
			if s.Offset()-began[i] <= s.file.MaxRecord+1 {
				continue
			} else if began[i] == began[1-i] {
				return true, s.Blame(began[i], ErrTooLong)
			}
			quoted[i], began[i] = quoted[1-i], began[1-i]
		}
	}
	return quoted[0] == quoted[1], nil
}

package shuffle

import (
	"errors"
	"fmt"
	"io"
	"os"
)

// A scratchDir holds temporary files. It touches the disk only once one is needed.
type scratchDir struct {
	parent string
	dir    string
}

// create makes a file of what fill writes, and returns its path.
func (s *scratchDir) create(fill func(io.Writer) error) (string, error) {
	f, err := s.open()
	if err != nil {
		return "", fmt.Errorf("spill sorted lines: %w", err)
	}
	return f.Name(), errors.Join(fill(f), f.Close())
}

func (s *scratchDir) open() (f *os.File, err error) {
	if s.dir == "" {
		if s.dir, err = os.MkdirTemp(s.parent, "shuffle-"); err != nil {
			return nil, err
		}
	}
	return os.CreateTemp(s.dir, "run-")
}

// remove deletes every file that create made, finished or not.
func (s *scratchDir) remove() error {
	if s.dir == "" {
		return nil
	}
	return os.RemoveAll(s.dir)
}

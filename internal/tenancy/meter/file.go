package meter

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/fallow/fallow/internal/tenancy"
	"github.com/fallow/fallow/internal/textfile"
)

// maxFile bounds what is read of a file that should hold two numbers.
const maxFile = 1024

// FromFile returns a Meter that reads path on every Sample. The file holds the
// tenant's CPU use, from 0 to 1, and optionally its memory use, after white
// space or a comma. An empty file is taken to be in the middle of a rewrite, and
// repeats the last value, which at first is zero.
func FromFile(path string) Meter { return &file{path: path} }

type file struct {
	path string
	last tenancy.Usage
}

func (f *file) IdleInterval() time.Duration { return cheapInterval }

func (f *file) Sample() (tenancy.Usage, error) {
	text, err := readSmall(f.path)
	if err != nil {
		return tenancy.Usage{}, fmt.Errorf("reading the tenant's use: %w", err)
	}
	if text = strings.TrimSpace(text); text != "" {
		u, err := parseUsage(text)
		if err != nil {
			return tenancy.Usage{}, fmt.Errorf("reading the tenant's use: %s: %w", f.path, err)
		}
		f.last = u
	}
	return f.last, nil
}

func readSmall(path string) (string, error) {
	// Opening a named pipe would otherwise wait for a writer.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s: not a regular file", path)
	}
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(f), maxFile+1))
	if len(text) > maxFile {
		return "", fmt.Errorf("%s: too long; want one or two numbers", path)
	}
	return string(text), err
}

func parseUsage(text string) (tenancy.Usage, error) {
	if strings.HasPrefix(text, ",") {
		return tenancy.Usage{}, errors.New("no CPU use before the comma")
	}
	fields := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	if len(fields) > 2 {
		return tenancy.Usage{}, fmt.Errorf("%d values; want CPU use and, optionally, memory use, such as \"0.25 0.5\"", len(fields))
	}
	var values [2]float64
	for i, field := range fields {
		what := [...]string{"CPU", "memory"}[i]
		x, err := strconv.ParseFloat(field, 64)
		if inRange := x >= 0 && x <= 1; err != nil || !inRange {
			return tenancy.Usage{}, fmt.Errorf("%s use %q is not a number from 0 to 1, such as 0.25", what, field)
		}
		values[i] = x
	}
	return tenancy.Usage{CPU: values[0], Memory: values[1]}, nil
}

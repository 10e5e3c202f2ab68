package meter

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fallow/fallow/internal/tenancy"
)

func write(t testing.TB, path, content string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)); err != nil {
		t.Fatal(err)
	}
}

func TestFromFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "usage")
	m := FromFile(path)
	for _, step := range []struct {
		text string
		want tenancy.Usage
	}{
		{"", tenancy.Usage{}},
		{"0.25 0.5\n", tenancy.Usage{CPU: 0.25, Memory: 0.5}},
		{"", tenancy.Usage{CPU: 0.25, Memory: 0.5}},
		{"1", tenancy.Usage{CPU: 1}},
		{" \r\n", tenancy.Usage{CPU: 1}},
		{"\xef\xbb\xbf.1, 2e-1\r\n", tenancy.Usage{CPU: 0.1, Memory: 0.2}},
		{"\xff\xfe0\x00.\x003\x00\r\x00\n\x00", tenancy.Usage{CPU: 0.3}},
		{"0\n0.9\n", tenancy.Usage{Memory: 0.9}},
	} {
		write(t, path, step.text)
		if got, err := m.Sample(); got != step.want || err != nil {
			t.Errorf("%q read as %v, %v; want %v", step.text, got, err, step.want)
		}
	}
}

func TestFromFileRefuses(t *testing.T) {
	path := filepath.Join(t.TempDir(), "usage")
	refuses := func(cause string) error {
		t.Helper()
		_, err := FromFile(path).Sample()
		if err == nil || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v; want the path and %q", err, cause)
		}
		return err
	}
	if err := refuses("no such file"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("%v does not match ErrNotExist", err)
	}
	for text, cause := range map[string]string{
		"high":                       `CPU use "high" is not a number from 0 to 1`,
		"35":                         `CPU use "35"`,
		"-0.1":                       `CPU use "-0.1"`,
		"NaN":                        `CPU use "NaN"`,
		"0.1 50%":                    `memory use "50%"`,
		"0,25":                       `memory use "25"`,
		",0.5":                       "no CPU use",
		"0.1 0.2 0.3":                "3 values",
		strings.Repeat("0.1\n", 999): "too long",
	} {
		write(t, path, text)
		_ = refuses(cause)
	}
	if err := errors.Join(os.Remove(path), syscall.Mkfifo(path, 0o600)); err != nil {
		t.Fatal(err)
	}
	_ = refuses("not a regular file")
}

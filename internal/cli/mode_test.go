package cli

import (
	"errors"
	"io/fs"
	"testing"
)

func TestChangeMode(t *testing.T) {
	for _, c := range []struct {
		old        fs.FileMode
		spec, want string
	}{
		{0o644, "750", "-rwxr-x---"},
		{0o644, "1777", "-rwxrwxrwt"},
		{0o644, "u+x,go-r", "-rwx------"},
		{0o777, "g=r,o=", "-rwxr-----"},
		{0o644, "+t", "-rw-r--r-T"},
		{0o644, "a+X", "-rw-r--r--"},
		{0o744, "a+X", "-rwxr-xr-x"},
		{0o644 | fs.ModeDir, "a+X", "-rwxr-xr-x"},
	} {
		if mode, err := changeMode(c.old, c.spec); err != nil || symbolic(mode) != c.want {
			t.Errorf("%s on %v: %s, %v; want %s", c.spec, c.old, symbolic(mode), err, c.want)
		}
	}
	for _, spec := range []string{"", "999", "4755", "u+s", "u+x,", "rw"} {
		if _, err := changeMode(0o644, spec); !errors.As(err, new(usageError)) {
			t.Errorf("%q: %v, want a usage error", spec, err)
		}
	}
}

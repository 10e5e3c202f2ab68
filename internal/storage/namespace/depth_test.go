package namespace

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
)

func TestNoTreeGrowsTooDeep(t *testing.T) {
	deep := func(top string, names int) string { return top + strings.Repeat("/d", names-1) }
	err := inNewTree(t, func(tx *journal.Tx) error {
		mkdir := func(p string) error { return Mkdir(tx, auth.Admin, p, 0o755, true) }
		move := func(from, to string) error { return Rename(tx, auth.Admin, from, to, Policy{Parents: true}) }
		for i, step := range []struct{ got, want error }{
			{mkdir(deep("/a", maxDepth+1)), fs.ErrInvalid},
			{mkdir(deep("/a", maxDepth)), nil},
			{move("/a", "/b"), nil},
			{move("/b", "/c/b"), fs.ErrInvalid},
			{Remove(tx, auth.Admin, deep("/b", 100), true), nil},
			{move("/b", deep("/c", maxDepth-97)), fs.ErrInvalid},
			{move("/b", deep("/c", maxDepth-98)), nil},
			{move("/c", "/e/c"), fs.ErrInvalid},
		} {
			if !errors.Is(step.got, step.want) {
				return fmt.Errorf("step %d gave error %w, want %w", i, step.got, step.want)
			}
		}
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}

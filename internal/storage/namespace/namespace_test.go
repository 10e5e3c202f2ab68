package namespace

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/journal/journaltest"
	"github.com/fallow/fallow/internal/record"
)

// inNewTree runs do on an empty namespace.
func inNewTree(t *testing.T, do func(*journal.Tx) error) error {
	return journaltest.New(t).Update(t.Context(), func(tx *journal.Tx) error {
		Init(tx)
		return do(tx)
	})
}

func TestBadPaths(t *testing.T) {
	for _, p := range []string{"", "a", "/a/", "//a", "/a/../b", "/.", "/a\x00b", "/" + strings.Repeat("n", 256), strings.Repeat("/a", 2049)} {
		if err := inNewTree(t, func(tx *journal.Tx) error { return Mkdir(tx, auth.Admin, p, 0o755, true) }); !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("making %.20q gave error %v", p, err)
		}
	}
}

func TestRootStays(t *testing.T) {
	for name, call := range map[string]func(*journal.Tx) error{
		"remove": func(tx *journal.Tx) error { return Remove(tx, auth.Admin, "/", true) },
		"move":   func(tx *journal.Tx) error { return Rename(tx, auth.Admin, "/", "/b", Policy{}) },
		"replace": func(tx *journal.Tx) error {
			return Rename(tx, auth.Admin, "/a", "/", Policy{Replace: true, Tree: true})
		},
	} {
		err := inNewTree(t, func(tx *journal.Tx) error { return errors.Join(Mkdir(tx, auth.Admin, "/a", 0o755, false), call(tx)) })
		if !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("%s gave error %v", name, err)
		}
	}
}

func TestLaterCopyOfTheStateReusesNoInode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var first, second record.Inode
		for _, inode := range []*record.Inode{&first, &second} {
			if err := inNewTree(t, func(tx *journal.Tx) error {
				_, err := Create(tx, auth.Admin, "/file", inode, Policy{})
				return err
			}); err != nil {
				t.Fatal(err)
			}
			time.Sleep(time.Second)
		}
		if second.Id <= first.Id {
			t.Errorf("inode %d follows %d", second.Id, first.Id)
		}
	})
}

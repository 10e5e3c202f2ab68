package federation

import (
	"context"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

func TestTableOfANewerFormatIsRefused(t *testing.T) {
	var applied uint64
	s := NewSession(Config{Table: mount.New(nil), Apply: func(_ context.Context, next *mount.Table) error {
		applied = next.Version
		return nil
	}})
	offer := func(version uint64, format uint32) error {
		return s.learn(t.Context(), s.Table(), &wire.StoreState{Version: version, Table: &record.Federation{Version: version, Format: format}})
	}
	if err := offer(1, record.Format); err != nil {
		t.Fatal(err)
	}
	if err := offer(2, record.Format+1); err == nil || !strings.Contains(err.Error(), "from a newer release") {
		t.Errorf("got error %v", err)
	}
	if applied != 1 || s.Table().Version != 1 {
		t.Errorf("version %d has been applied, and %d is in use; want 1", applied, s.Table().Version)
	}
}

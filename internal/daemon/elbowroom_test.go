package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
)

func TestStartGetsElbowRoomAndWaitsForMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, tries := filepath.Join(t.TempDir(), elbowRoomFile), 0
		holdSpace(path)
		got, err := withElbowRoom(t.Context(), path, slog.New(slog.DiscardHandler), func() (int, error) {
			if _, err := os.Stat(path); err == nil {
				t.Error("the space is held while it is needed")
			}
			if tries++; tries < 3 {
				return 0, fmt.Errorf("mkdir: %w", syscall.ENOSPC)
			}
			return tries, nil
		})
		if got != 3 || err != nil {
			t.Errorf("got %d, %v", got, err)
		}
		if info, err := os.Stat(path); err != nil || info.Size() != elbowRoom {
			t.Errorf("no space is held for the next start: %v, %v", info, err)
		}
	})
}

package cli

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestNewerHistoryIsLeftAlone(t *testing.T) {
	state := t.TempDir()
	t.Setenv("XDG_STATE_HOME", state)
	path, text := filepath.Join(state, "fallow", "sql_history"), "fallow history 2\n"+strings.Repeat("?\n", 3*historySize)
	if err := errors.Join(os.Mkdir(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		t.Fatal(err)
	}
	var warnings strings.Builder
	loadHistory(&warnings).record("SELECT 1")
	if after, _ := os.ReadFile(path); string(after) != text || !strings.Contains(warnings.String(), "newer release") {
		t.Errorf("the file went from %d to %d bytes, with the warnings %q", len(text), len(after), &warnings)
	}
}

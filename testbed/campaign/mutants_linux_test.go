package campaign

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// A mutant is Fallow built with one safeguard cut out of its source. The campaign
// must catch it, or its passing means nothing.
type mutant struct {
	file, old, new string
	rounds         []round
	want           breach
}

func TestCampaignCatchesAMissingSync(t *testing.T) {
	mutant{
		file: "internal/storage/blockstore/chunk.go", old: "return e, f.Sync()", new: "return e, nil",
		rounds: []round{{finale: []fault{{kind: blackout, pause: time.Second}}}},
		want:   dataLost,
	}.test(t)
}

func TestCampaignCatchesAnUnfencedLeader(t *testing.T) {
	// The old leader gives up by itself after 12 s. The second try is for a machine
	// so slow that no new leader was at work by then.
	split := round{finale: []fault{{kind: minority, hold: 10 * time.Second}}}
	mutant{
		file: "internal/journal/etcdlog/term.go", old: "if err != nil || age < trustFor {", new: "if err != nil || age >= 0 {",
		rounds: []round{split, split},
		want:   notLinearizable,
	}.test(t)
}

const mutantVar = "CAMPAIGN_MUTANT"

func (m mutant) test(t *testing.T) {
	if inSandbox() {
		found := newCluster(t, os.Getenv(mutantVar)).run(*seedFlag, m.rounds)
		i := slices.IndexFunc(found, func(f finding) bool { return f.Breach == m.want })
		if i < 0 {
			t.Fatalf("the campaign did not report %q, only %v", m.want, found)
		}
		t.Logf("caught, among %d findings: %v", len(found), found[i])
		return
	}
	source, err := filepath.Abs(filepath.Join("../..", m.file))
	if err != nil {
		t.Fatal(err)
	}
	text, err := os.ReadFile(source)
	if n := bytes.Count(text, []byte(m.old)); n != 1 {
		t.Fatalf("%s has %q %d times, not once (%v); bring the mutant up to date", m.file, m.old, n, err)
	}
	if !daemontest.Full() {
		t.Skip("the mutant is built only with FALLOW_LONG_TESTS=full")
	} else if err := trySandbox(); err != nil {
		t.Skipf("this needs a sandbox, and %v", err)
	}
	rerunInSandbox(t, mutantVar+"="+buildWith(t, source, bytes.Replace(text, []byte(m.old), []byte(m.new), 1)))
}

// buildWith builds fallow as if the file at source held text.
func buildWith(t *testing.T, source string, text []byte) (binary string) {
	dir := t.TempDir()
	binary, changed, overlay := filepath.Join(dir, "fallow"), filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json")
	replace, err := json.Marshal(map[string]any{"Replace": map[string]string{source: changed}})
	for _, err := range []error{err, os.WriteFile(changed, text, 0o600), os.WriteFile(overlay, replace, 0o600)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if out, err := exec.Command("go", "build", "-overlay", overlay, "-ldflags=-s -w", "-o", binary, "../..").CombinedOutput(); err != nil {
		t.Fatalf("build the mutant: %v\n%s", err, out)
	}
	return binary
}

package daemon

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/tenancy/meter"
)

// describeTree returns the name, mode, time and checksum of everything under dir.
func describeTree(t *testing.T, dir string) (lines []string) {
	err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		sum := crc32.NewIEEE()
		if f, err := os.Open(path); err == nil {
			_, _ = io.CopyN(sum, f, 1<<20) // the rest of etcd's log is empty
			_ = f.Close()
		}
		lines = append(lines, fmt.Sprint(path, " ", info.Mode(), info.ModTime(), info.Size(), sum.Sum32()))
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return lines
}

func TestNewerFolderIsRefusedUntouched(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := t.TempDir()
	c, err := StartLocal(t.Context(), ServerConfig{Dir: dir, Listen: "127.0.0.1:0", Log: slog.New(slog.DiscardHandler)})
	must(err)
	must(os.Mkdir(filepath.Join(dir, "disk"), 0o700))
	must(errors.Join(c.AddNode(t.Context(), AgentConfig{Name: "n", Disks: []string{filepath.Join(dir, "disk")}, Meter: new(meter.Dial)}), c.Close()))

	refused := func(part string) {
		t.Helper()
		before := describeTree(t, dir)
		if strings.HasPrefix(part, "server/") {
			err = c.StartServer(t.Context())
		} else {
			// One that got past its folder would wait for the server.
			ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
			defer cancel()
			err = c.StartNode(ctx, "n")
		}
		if must(c.Close()); err == nil || !strings.Contains(err.Error(), "newer release") {
			t.Errorf("a newer %s gave error %v", part, err)
		}
		for i, line := range describeTree(t, dir) {
			if i >= len(before) || line != before[i] {
				t.Fatalf("refusing a newer %s has changed %s", part, line)
			}
		}
	}
	for _, edit := range [][2]string{
		{"server/FORMAT", "server "},
		{"server/FORMAT", "state "},
		{"server/server.json", `"format": `},
		{"server/" + AdminFile, `"format": `},
		{"server/" + AgentJoinFile, `"format": `},
		{"server/" + ServerJoinFile, `"format": `},
		{"nodes/n/FORMAT", "agent "},
		{"nodes/n/node.conf", `"format": `},
		{"nodes/n/blocks/FORMAT", "blockstore "},
		{"disk/" + diskFolder + "/FORMAT", "blockstore "},
	} {
		path := filepath.Join(dir, edit[0])
		text, err := os.ReadFile(path)
		must(err)
		must(os.WriteFile(path, []byte(strings.Replace(string(text), edit[1], edit[1]+"9", 1)), 0o600))
		refused(edit[0])
		must(os.WriteFile(path, text, 0o600))
	}
	must(c.StartServer(t.Context()))
	must(c.Close())

	must(os.WriteFile(filepath.Join(dir, "server", "state", "marker.format-version.999999.999"), nil, 0o600))
	refused("server/state")
}

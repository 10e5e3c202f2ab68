package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/record"
	"github.com/fallow/fallow/internal/storage/blockstore"
)

// folderFormat is the version of a data folder's layout, and of every file in it
// that has none of its own.
const folderFormat = 1

// jsonFormats has the files that give their version in a field, and the latest.
var jsonFormats = map[string]int{"server.json": 1, "node.conf": 1, routerFile: routerFormat, AdminFile: 1, AgentJoinFile: 1, ServerJoinFile: 1}

// formatText is what a daemon puts in FORMAT before it writes anything else. A
// server's state cannot be opened without a change to it, so its version is here too.
func formatText(kind string) string {
	text := fmt.Sprintf("fallow %s %d\n", kind, folderFormat)
	if kind == "server" {
		text += fmt.Sprintf("state %d\n", record.Format)
	}
	return text
}

// checkFormats refuses a folder that has any part from a newer release, and changes
// nothing. A part that is missing or damaged is left for its owner to deal with.
// It returns what FORMAT holds.
func (f *folder) checkFormats(want string) (string, error) {
	text, err := os.ReadFile(f.path("FORMAT"))
	if errors.Is(err, fs.ErrNotExist) {
		return "", f.checkParts()
	} else if err != nil {
		return "", err
	}
	var kind string
	var format, state int
	switch n, _ := fmt.Sscanf(string(text), "fallow %s %d\nstate %d", &kind, &format, &state); {
	case n < 2:
		return "", fmt.Errorf("%s is not Fallow's, or is damaged", f.path("FORMAT"))
	case kind != want:
		return "", fmt.Errorf("%s is the data folder of a Fallow %s; give the %s one of its own", f.dir, kind, want)
	}
	return string(text), cmp.Or(tooNew(f.dir, format, folderFormat), tooNew(f.path("state"), state, record.Format), f.checkParts())
}

func (f *folder) checkParts() error {
	for name, latest := range jsonFormats {
		var file struct{ Format int }
		text, _ := os.ReadFile(f.path(name))
		_ = json.Unmarshal(text, &file)
		if err := tooNew(f.path(name), file.Format, latest); err != nil {
			return err
		}
	}
	if _, err := pebble.Peek(f.path("state"), vfs.Default); err != nil && !errors.As(err, new(*fs.PathError)) {
		return fmt.Errorf("%s is damaged, or from a newer release: %w", f.path("state"), err)
	}
	return checkBlocks(f.path("blocks"))
}

// checkDisks is checkFormats for the folders of AgentConfig.Disks. To carry on
// without a newer one, as without a broken one, would have its blocks made again.
func checkDisks(paths []string) error {
	for _, path := range paths {
		if err := checkBlocks(filepath.Join(path, diskFolder)); err != nil {
			return err
		}
	}
	return nil
}

func checkBlocks(dir string) error {
	format, _ := blockstore.ReadFormat(vfs.Default, dir)
	return tooNew(dir, format, blockstore.Format)
}

func tooNew(path string, format, latest int) error {
	if format <= latest {
		return nil
	}
	return fmt.Errorf("%s has format %d, from a newer release; this one reads up to %d", path, format, latest)
}

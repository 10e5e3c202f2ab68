package cli

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/size"
)

// The demo takes no more than this, so that it is short wherever it is run.
const (
	demoMaxFiles = 2000
	demoMaxBytes = 64 << 20
)

const demoInput = "/demo/files"

type demoFiles struct {
	root    string
	names   []string // relative to root
	skipped int
}

// findDemoFiles lists the files under root, but for those in hidden folders.
func findDemoFiles(root string) (demoFiles, error) {
	files, room := demoFiles{root: root}, int64(demoMaxBytes)
	if info, err := os.Stat(root); err != nil {
		return files, err
	} else if !info.IsDir() {
		return files, fmt.Errorf("%s is not a folder", root)
	}
	err := fs.WalkDir(os.DirFS(root), ".", func(name string, e fs.DirEntry, err error) error {
		if name != "." && e.IsDir() && (err != nil || strings.HasPrefix(e.Name(), ".") || !utf8.ValidString(name)) {
			return fs.SkipDir
		} else if err != nil || !e.Type().IsRegular() {
			return err
		}
		if info, err := e.Info(); err == nil && info.Size() <= room && len(files.names) < demoMaxFiles && readable(root, name) {
			files.names, room = append(files.names, name), room-info.Size()
		} else {
			files.skipped++
		}
		return nil
	})
	if err == nil && room == demoMaxBytes {
		err = fmt.Errorf("%s has no files with words to count; name a folder that does", root)
	}
	return files, err
}

func readable(root, name string) bool {
	f, err := os.Open(filepath.Join(root, name))
	return err == nil && f.Close() == nil && utf8.ValidString(name)
}

// store puts the files in the cluster, and counts their words on the way.
func (d *demo) store(ctx context.Context, files demoFiles) (map[string]int, error) {
	words, total := map[string]int{}, 0
	var stored []string
	writing, writeCtx := errgroup.WithContext(ctx)
	writing.SetLimit(16)
	for _, name := range files.names {
		data, err := os.ReadFile(filepath.Join(files.root, name))
		target := path.Join(demoInput, name)
		writing.Go(func() error {
			if err != nil {
				return err
			}
			return remoteTree{ctx: writeCtx, c: d.client}.write(target, bytes.NewReader(data), nil, false)
		})
		for word := range bytes.FieldsFuncSeq(data, func(r rune) bool { return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') }) {
			words[string(word)]++
		}
		if total += len(data); len(data) > 0 {
			stored = append(stored, target)
		}
	}
	if err := writing.Wait(); err != nil {
		return nil, err
	}
	d.say("Stored %s (%s) from %s, three copies of each.", count(len(files.names), "file"), size.Format(int64(total)), files.root)
	if files.skipped > 0 {
		d.say("Left out %s: unreadable, or beyond the demo's %d files and %s.", count(files.skipped, "file"), demoMaxFiles, size.Format(demoMaxBytes))
	}

	var rows [][]any
	for i := 0; i < len(stored); i += len(stored)/5 + 1 {
		blocks, err := d.client.Blocks(ctx, stored[i])
		if err != nil {
			return nil, err
		}
		rows = append(rows, []any{path.Base(stored[i]), copiesOf(blocks[0])})
	}
	d.say("Where some of them went, as node (tenant, environment, rack):\n")
	table(d.stdout, rows, "FILE COPIES", func(row []any) []any { return row })
	h, err := d.client.Check(ctx, demoInput)
	if err == nil {
		d.say("\n%d of %s are spread as widely as these nodes allow.", h.Blocks-h.Narrow-h.Degraded-h.Lost, count(h.Blocks, "block"))
	}
	return words, err
}

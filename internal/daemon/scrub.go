package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/storage/scrub"
)

// runScrubber scrubs the watch's store until ctx ends, with its position in a file.
func runScrubber(ctx context.Context, cfg AgentConfig, path string, w *watch) {
	var at scrub.Position
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &at)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		cfg.Log.Warn("cannot tell how far scrubbing had come; starting over", "file", path, "error", err)
		at = scrub.Position{}
	}
	s := scrub.Scrubber{
		Store: w.store, Period: cfg.ScrubEvery, Log: cfg.Log,
		Busy: func() bool { return w.status.Load().Busy },
		Save: func(at scrub.Position) error {
			text, err := json.Marshal(at)
			if err != nil {
				return err
			}
			return atomicfile.Write(path, text)
		},
	}
	s.Run(ctx, at)
}

package daemon

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"os"
	"syscall"
)

// An agent holds some space in a file, to start in if its tenant has filled the
// disk. Until it runs, it can neither serve its blocks nor give their space back.
const (
	elbowRoomFile = "elbow-room"
	elbowRoom     = 256 << 10
)

// withElbowRoom frees that space while start runs. If that is not enough, it waits for more.
func withElbowRoom[T any](ctx context.Context, path string, log *slog.Logger, start func() (T, error)) (T, error) {
	_ = os.Remove(path) // a new folder has none
	for warned := false; ; warned = true {
		v, err := start()
		if !errors.Is(err, syscall.ENOSPC) {
			holdSpace(path)
			return v, err
		}
		if !warned {
			log.Warn("the disk is too full to start; waiting for space", "error", err)
		}
		if !tick(ctx) {
			return v, err
		}
	}
}

// holdSpace takes as much as it gets, in bytes that no file system can compress.
func holdSpace(path string) {
	if f, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600); err == nil {
		_, err = io.CopyN(f, rand.Reader, elbowRoom)
		_ = errors.Join(err, f.Sync(), f.Close())
	}
}

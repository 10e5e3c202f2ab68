package client

import (
	"context"
	"fmt"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/wire"
)

// A statCounter gives as each file's size the number of Stat calls so far, and
// fails every other call.
type statCounter struct {
	grpc.ClientConnInterface
	stats  int64
	during func() // if set, runs once, while an answer is on its way
}

func (s *statCounter) Invoke(_ context.Context, _ string, _, reply any, _ ...grpc.CallOption) error {
	info, ok := reply.(*wire.FileInfo)
	if !ok {
		return fs.ErrInvalid
	}
	s.stats++
	info.Size = s.stats
	if during := s.during; during != nil {
		s.during = nil
		during()
	}
	return nil
}

func TestAttributeCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(statCounter)
		c := &Client{files: wire.NewFilesClient(cacheAttributes(server, time.Minute))}
		expect := func(what, path string, answer int64) {
			t.Helper()
			if info, err := c.Stat(t.Context(), path); err != nil || info.Size() != answer {
				t.Fatalf("%s: got %v and error %v, want answer %d", what, info, err, answer)
			}
		}
		change := func() { _ = c.Rename(t.Context(), "x", "y") }

		server.during = func() { time.Sleep(59 * time.Second) }
		expect("at first", "a", 1)
		_, _ = c.ReadDir(t.Context(), "/")
		expect("while fresh", "/a", 1)
		time.Sleep(time.Second)
		expect("a minute after the question", "a", 2)
		change()
		server.during = change
		expect("after a change", "a", 3)
		expect("after an answer that a change overtook", "a", 4)

		for i := range int64(cachedPaths) {
			expect("while in use", "a", 4)
			expect("filling up", fmt.Sprint(i), 5+i)
		}
		expect("the second oldest", "1", 6)
		expect("the oldest", "0", 5+cachedPaths)
	})
}

package client_test

import (
	"io/fs"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
)

func TestCachingClientSeesItsOwnChanges(t *testing.T) {
	c := start(t, 3)
	caching := c.Dial(client.WithAttributeCache(time.Hour))
	expectSize := func(of *client.Client, want int64) {
		t.Helper()
		info, err := of.Stat(t.Context(), "d/a")
		if c.must(err); info.Size() != want {
			t.Fatalf("got size %d, want %d", info.Size(), want)
		}
	}
	c.put("d/a", random(1), nil)
	expectSize(caching, 1)
	expectSize(c.Client, 1)

	w, err := caching.Append(t.Context(), "d/a")
	c.must(err)
	expectSize(caching, 1)
	c.write(w, random(1))
	c.must(w.Close())
	expectSize(caching, 2)
	expectSize(c.Client, 2)

	c.put("d/a", random(3), &client.CreateOptions{Overwrite: true})
	expectSize(caching, 2)
	c.must(caching.Rename(t.Context(), "d", "e"))
	_, err = caching.Stat(t.Context(), "d/a")
	c.fails(err, fs.ErrNotExist)
}

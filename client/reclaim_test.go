package client_test

import (
	"testing"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/wire"
)

func TestTrashMakesWayForAWrite(t *testing.T) {
	const lent = 1 << 20
	c := start(t, 0)
	for _, name := range []string{"n1", "n2", "n3"} {
		c.Add(daemon.AgentConfig{Name: name, Space: lent})
	}
	files := client.FilesOf(c.Client)
	_, err := files.SetTrash(t.Context(), &wire.SetTrashRequest{On: true})
	c.must(err)
	data := random(lent * 6 / 10)
	c.put("first", data, nil)
	c.must(c.Client.Trash(t.Context(), "first", false))
	if trash, err := files.ListTrash(t.Context(), &wire.ListTrashRequest{}); len(trash.GetItems()) != 1 {
		t.Fatalf("the trash holds %v, with error %v", trash, err)
	}
	c.put("second", data, nil)
	c.expect("second", data)
}

func TestHopelessWriteLeavesTheTrash(t *testing.T) {
	c := start(t, 2)
	c.Add(daemon.AgentConfig{Name: "small", Space: 1 << 20})
	files := client.FilesOf(c.Client)
	_, err := files.SetTrash(t.Context(), &wire.SetTrashRequest{On: true})
	c.must(err)
	c.put("old", random(100), nil)
	c.must(c.Client.Trash(t.Context(), "old", false))
	w := c.create("big", nil)
	c.write(w, random(2<<20))
	c.fails(w.Close(), client.ErrNoSpace)
	if trash, err := files.ListTrash(t.Context(), &wire.ListTrashRequest{}); len(trash.GetItems()) != 1 {
		t.Fatalf("the trash holds %v, with error %v", trash, err)
	}
}

package router_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon/daemontest"
)

func editsFollowAMove(t *testing.T, f *daemontest.Federation) {
	ctx, c := t.Context(), f.Client
	put(t, c, "/edited/cut", []byte("old and long"), nil)
	put(t, c, "/edited/end", []byte(" and new bytes"), nil)
	f.Must(errors.Join(c.SetXattr(ctx, "/edited", "user.of", []byte("top")), c.SetXattr(ctx, "/edited/cut", "trusted.of", []byte("file"))))
	if daemontest.Long() { // more than one message holds
		var setting errgroup.Group
		setting.SetLimit(100)
		for i := range 70 {
			folder := fmt.Sprint("/edited/", i)
			f.Must(c.Mkdir(ctx, folder, 0o755))
			for j := range 32 {
				setting.Go(func() error { return c.SetXattr(ctx, folder, fmt.Sprint("user.", j), make([]byte, 16_000)) })
			}
		}
		f.Must(setting.Wait())
	}

	f.Must(errors.Join(c.Truncate(ctx, "/edited/cut", 3), c.Concat(ctx, "/edited/cut", "/edited/end")))
	f.Move("/edited", "east")
	f.Must(c.Truncate(ctx, "/edited/cut", 11))
	if got := must(fs.ReadFile(c.FS(ctx), "edited/cut")); string(got) != "old and new" {
		t.Errorf("the file holds %q", got)
	}

	f.Mount("/noted", "east", "main")
	f.Must(c.SetXattr(ctx, "/noted", "user.of", []byte("spread")))
	for p, want := range map[string]map[string][]byte{
		"/edited": {"user.of": []byte("top")}, "/edited/cut": {"trusted.of": []byte("file")}, "/noted": {"user.of": []byte("spread")},
	} {
		if got := must(c.Xattrs(ctx, p)); !maps.EqualFunc(got, want, bytes.Equal) {
			t.Errorf("%s has the attributes %q, want %q", p, got, want)
		}
	}

	if daemontest.Long() { // which waits for a job
		data := bytes.Repeat([]byte("fallow"), 100_000)
		put(t, c, "/edited/coded", data, &client.CreateOptions{Coding: &client.Coding{Data: 2, Parity: 1}})
		f.Must(c.Truncate(ctx, "/edited/coded", 100_000))
		daemontest.Eventually(t, func() error {
			if stored := must(c.Usage(ctx, "/edited/coded")).Stored; stored != 150_000 {
				return fmt.Errorf("the truncated file still takes %d bytes", stored)
			}
			return nil
		})
		if got := must(fs.ReadFile(c.FS(ctx), "edited/coded")); !bytes.Equal(got, data[:100_000]) {
			t.Error("the converted file has other bytes")
		}
	}

	put(t, c, "/stays", nil, nil)
	refused(t, c.Concat(ctx, "/edited/cut", "/stays"), fs.ErrInvalid, "/stays is not in the target's subcluster, east")
}

package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/shipping"
)

// shippedAtOnce is how many of a job's files are sent side by side.
const shippedAtOnce = 8

// stagingFolder returns a new name in the user's home.
func (c *Client) stagingFolder() string { return "/user/" + c.user + "/.shipping-" + rand.Text() }

// ship makes the folder dir, with a copy of each local file or folder under its name.
func (c *Client) ship(ctx context.Context, dir string, files map[string]string) error {
	if err := c.MkdirAll(ctx, dir, 0o700); err != nil {
		return fmt.Errorf("send the job's files: %w", err)
	}
	s := &shipper{c: c}
	s.sends, s.ctx = errgroup.WithContext(ctx)
	s.sends.SetLimit(shippedAtOnce)
	for name, local := range files {
		_, err := shipping.Parse("file#" + name)
		if err == nil {
			err = s.send(local, dir+"/"+name, nil)
		}
		if err != nil {
			s.sends.Go(func() error { return err })
			break
		}
	}
	if err := s.sends.Wait(); err != nil {
		return fmt.Errorf("send the job's files: %w", err)
	}
	return nil
}

type shipper struct {
	c     *Client
	ctx   context.Context
	sends *errgroup.Group
}

// send follows links. above are the folders that local lies in.
func (s *shipper) send(local, name string, above []fs.FileInfo) error {
	info, err := os.Stat(local)
	switch {
	case err != nil:
		return err
	case info.Mode().IsRegular():
		s.sends.Go(func() error { return s.sendFile(local, name) })
		return nil
	case !info.IsDir():
		return fault.Newf(fs.ErrInvalid, "%s is neither a file nor a folder", local)
	case slices.ContainsFunc(above, func(o fs.FileInfo) bool { return os.SameFile(o, info) }):
		return fault.Newf(fs.ErrInvalid, "%s is a link to a folder that it lies in", local)
	}
	entries, err := os.ReadDir(local)
	if err == nil {
		err = s.c.MkdirAll(s.ctx, name, 0o755)
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = s.send(filepath.Join(local, entries[i].Name()), path.Join(name, entries[i].Name()), append(above, info))
	}
	return err
}

func (s *shipper) sendFile(local, name string) error {
	f, err := os.Open(local)
	if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // only read
	w, err := s.c.Create(s.ctx, name, &CreateOptions{Coding: new(Coding)})
	if err != nil {
		return err
	}
	defer w.Abort()
	if _, err := io.Copy(w, f); err != nil {
		return err
	}
	return w.Close()
}

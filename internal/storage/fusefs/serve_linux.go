package fusefs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	gofs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fallow/fallow/client"
)

const (
	// cacheTime is how long the kernel trusts a name or its attributes.
	cacheTime = time.Second
	// requestSize is the most that the kernel reads or writes at a time.
	requestSize = 1 << 20
)

// A volume is what the nodes of one mount share.
type volume struct {
	Options
	ctx     context.Context // ends after the last writer has been closed
	c       *client.Client
	owners  *owners
	streams streamSet
	ahead   chan struct{} // one for each chunk that is read ahead

	tree        sync.RWMutex  // keeps a path true while a call uses it
	changes     atomic.Uint64 // grows with each change made through the mount
	generations atomic.Uint64
}

// Serve mounts at dir, and serves until that is unmounted or ctx ends. Then it closes
// the files that are open for writing. Programs that still use the mount are not
// waited for, and are cut off when the process exits.
func Serve(ctx context.Context, c *client.Client, dir string, opts Options) error {
	dir, err := checkMountPoint(dir)
	if err != nil {
		return err
	}
	if err := checkDevice(device); err != nil {
		return err
	}
	info, err := c.Stat(ctx, opts.Root)
	if err != nil {
		return err
	} else if !info.IsDir() {
		return fmt.Errorf("%s is a file, and only a folder can be mounted", opts.Root)
	}

	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	v := &volume{Options: opts, ctx: life, c: c, owners: newOwners(opts.User), ahead: make(chan struct{}, maxChunks)}
	server, err := v.mount(dir, info)
	if err != nil {
		return err
	}
	unmounted := make(chan struct{})
	go func() {
		defer close(unmounted)
		server.Serve()
	}()
	if err := server.WaitMount(); err != nil {
		return errors.Join(fmt.Errorf("mount at %s: %w", dir, err), detach(dir))
	}
	ours := deviceAt(dir)
	var syncing sync.WaitGroup
	defer syncing.Wait()
	defer end()
	syncing.Go(func() { v.streams.keepSynced(life) })

	opts.Ready()
	select {
	case <-unmounted:
	case <-ctx.Done():
		if deviceAt(dir) == ours { // or else it has been detached, and another may have its place
			err = detach(dir)
		}
	}
	return errors.Join(err, v.streams.closeAll())
}

func (v *volume) mount(dir string, root *client.FileInfo) (*fuse.Server, error) {
	asRoot := os.Geteuid() == 0
	opts := &gofs.Options{
		MountOptions: fuse.MountOptions{
			Name: "fallow", FsName: "fallow", MaxWrite: requestSize, MaxBackground: 64, DirectMountStrict: asRoot,
			Logger: slog.NewLogLogger(v.Log.Handler(), slog.LevelWarn),
		},
		EntryTimeout: new(cacheTime), AttrTimeout: new(cacheTime), NullPermissions: true,
		RootStableAttr: &gofs.StableAttr{Ino: root.ID()},
	}
	if v.ReadOnly {
		opts.Options = []string{"ro"}
	}
	server, err := fuse.NewServer(ordered{gofs.NewNodeFS(&node{v: v, info: root}, opts), &v.tree}, dir, &opts.MountOptions)
	switch {
	case err == nil:
		return server, nil
	case asRoot:
		return nil, fmt.Errorf("mount at %s: %w; a container needs CAP_SYS_ADMIN for it", dir, err)
	}
	return nil, fmt.Errorf("mount at %s: %w; any user but root needs fusermount3, from the package fuse3, and must be able to write to the folder", dir, err)
}

// ordered keeps renames apart from lookups. go-fuse changes its tree after a
// node's method has returned, so the lock cannot be taken in there.
type ordered struct {
	fuse.RawFileSystem
	tree *sync.RWMutex
}

func (o ordered) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	o.tree.RLock()
	defer o.tree.RUnlock()
	return o.RawFileSystem.Lookup(cancel, in, name, out)
}

func (o ordered) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	o.tree.Lock()
	defer o.tree.Unlock()
	return o.RawFileSystem.Rename(cancel, in, from, to)
}

// Writev passes on O_APPEND, which fcntl may have changed since the file was opened. With it,
// the offset is only where the kernel believes the end to be.
func (o ordered) Writev(cancel <-chan struct{}, in *fuse.WriteIn, data [][]byte) (uint32, fuse.Status) {
	if in.Flags&syscall.O_APPEND != 0 {
		in.Offset = atEnd
	}
	return o.RawFileSystem.Writev(cancel, in, data)
}

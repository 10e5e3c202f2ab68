// Package fusefs shows a cluster's files as a local file system, through FUSE.
//
// It is a client like any other: the server checks every call, and files are
// written only at their ends. The kernel's write-back cache and asynchronous direct
// I/O are left off, so the parts of a write arrive one at a time and in order.
//
// Locks are taken in the order node.writing, volume.tree, node.mu.
package fusefs

import (
	"context"
	"log/slog"
)

// Options say what to mount, and how.
type Options struct {
	Root     string // the cluster's folder to show
	ReadOnly bool
	User     string // whom the client acts as
	// CheckAccess fails unless the user has the rights of access(2) to a path.
	CheckAccess func(ctx context.Context, path string, rights uint32) error
	// Quota returns the quota of Root, for statfs.
	Quota func(context.Context) (Quota, error)
	// Log gets the causes that an errno cannot tell.
	Log *slog.Logger
	// Ready is called once the mount answers.
	Ready func()
}

// A Quota is what a folder holds and may hold. A limit of 0 is none.
type Quota struct {
	Space, MaxSpace int64
	Names, MaxNames int64
}

package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/fallow/fallow/internal/atomicfile"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/backoff"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/storage/blockstore"
	"github.com/fallow/fallow/internal/storage/mount"
	"github.com/fallow/fallow/internal/wire"
)

const (
	// subclusterMark names, in a folder of blocks, whose they are. Those of the first have none.
	// It outlasts node.conf on the disks that a reimage spares.
	subclusterMark = "SUBCLUSTER"
	// askTimeout is how long a node that has a subcluster waits for another.
	askTimeout = 3 * time.Second
	// foundingWait is how long a subcluster may be unknown, since it may be starting along with
	// its nodes. Its server too can join only once another answers.
	foundingWait = 6 * time.Second
)

// subclusterOf returns that of a node's credential, or of a join file.
func subclusterOf(cred *auth.Credential) string { return cmp.Or(cred.Identity.Subcluster, mount.Main) }

// unlessMain returns a subcluster as certificates have it.
func unlessMain(subcluster string) string {
	if subcluster == mount.Main {
		return ""
	}
	return subcluster
}

// A holding is what a node's disks have.
type holding struct {
	subcluster string // whose blocks they have, if any
	dir        string // one folder of those
	unsure     bool   // a disk cannot be read
}

// survey looks at the node's disks, and changes none of them.
func survey(cfg *AgentConfig, dir *folder) (h holding, err error) {
	dirs := []string{dir.path("blocks")}
	for _, path := range cfg.Disks {
		if checkMount(dir, path) != nil {
			h.unsure = true
		} else {
			dirs = append(dirs, filepath.Join(path, diskFolder))
		}
	}
	for _, dir := range dirs {
		holds, err := blockstore.Holds(vfs.Default, dir)
		whose, markErr := readMark(dir)
		switch {
		case err != nil || markErr != nil:
			h.unsure = true
		case holds && h.subcluster != "" && h.subcluster != whose:
			return h, fmt.Errorf("%s holds blocks of the subcluster %s, but %s of %s; erase one of the two", h.dir, h.subcluster, dir, whose)
		case holds:
			h.subcluster, h.dir = whose, dir
		}
	}
	return h, nil
}

func readMark(dir string) (string, error) {
	text, err := os.ReadFile(filepath.Join(dir, subclusterMark))
	if errors.Is(err, fs.ErrNotExist) {
		return mount.Main, nil
	} else if err != nil {
		return "", err
	}
	name := strings.TrimSpace(string(text))
	return name, mount.CheckName(name)
}

// mark gives a folder of blocks to a subcluster, unless it holds another's.
func mark(dir, subcluster string) error {
	whose, err := readMark(dir)
	if err == nil && whose == subcluster {
		return nil
	}
	switch holds, listErr := blockstore.Holds(vfs.Default, dir); {
	case listErr != nil:
		return listErr
	case holds && err != nil:
		return fmt.Errorf("%s: %w", filepath.Join(dir, subclusterMark), err)
	case holds:
		return fmt.Errorf("%s holds blocks of the subcluster %s, not of %s; erase it, or %w", dir, whose, subcluster, errNotOurs)
	}
	return atomicfile.Write(filepath.Join(dir, subclusterMark), []byte(subcluster+"\n"))
}

// settle returns the credential with which a node starts: own, if it has one and stays, or
// else a new one. join may be nil unless own is.
func settle(ctx context.Context, cfg *AgentConfig, h holding, own, join *auth.Credential) (*auth.Credential, error) {
	if h.subcluster != "" && cfg.Subcluster != "" && cfg.Subcluster != h.subcluster {
		return nil, fmt.Errorf("the node cannot go to the subcluster %s, since %s holds blocks of %s; start it without --subcluster and run `fallow nodes drain --wait %s` first, or erase its disks",
			cfg.Subcluster, h.dir, h.subcluster, cfg.Name)
	}
	bound := cmp.Or(h.subcluster, cfg.Subcluster)
	switch {
	case own != nil && (bound == subclusterOf(own) || bound == "" && (h.unsure || join == nil)):
		return own, nil
	case join == nil:
		return nil, fmt.Errorf("the node is of the subcluster %s; to go to %s it needs --join, with the %s file from a server's data folder", subclusterOf(own), bound, AgentJoinFile)
	case own != nil && bound == "":
		ctx, cancel := context.WithTimeout(ctx, askTimeout)
		defer cancel()
		to, err := assign(ctx, &wire.AssignRequest{Rack: cfg.Rack}, own, join)
		if err != nil || to.Subcluster == subclusterOf(own) {
			return own, nil // without an answer it stays
		}
		moved, err := enrollOnce(ctx, cfg, join, to)
		if err != nil {
			cfg.Log.Warn("the node stays, though its rack hashes to another subcluster", "subcluster", subclusterOf(own), "other", to.Subcluster, "error", err)
			return own, nil
		}
		return moved, nil
	}

	var unknownSince time.Time
	for wait, began, complaint := new(backoff.Backoff), time.Now(), ""; ; {
		to, err := assign(ctx, &wire.AssignRequest{Rack: cfg.Rack, Subcluster: bound}, own, join)
		var cred *auth.Credential
		if err == nil {
			cred, err = enrollOnce(ctx, cfg, join, to)
		} else if errors.Is(err, fs.ErrNotExist) && unknownSince.IsZero() {
			unknownSince = time.Now()
		}
		switch {
		case err == nil:
			return cred, nil
		case errors.Is(err, fs.ErrNotExist) && time.Since(unknownSince) < foundingWait:
		case errors.Is(err, fs.ErrNotExist) && h.subcluster != "":
			return nil, fmt.Errorf("%s holds blocks of a subcluster that is gone, and must be erased: %w", h.dir, err)
		case !errors.Is(err, fault.ErrUnavailable):
			return nil, fmt.Errorf("join the cluster: %w", err)
		case err.Error() != complaint && time.Since(began) > askTimeout:
			complaint = err.Error()
			cfg.Log.Warn("waiting for a server", "error", err)
		}
		if !wait.Wait(ctx) {
			return nil, context.Cause(ctx)
		}
	}
}

// assign asks all subclusters that the two credentials know of, and takes the first answer.
// The assignment has all addresses that they have for its subcluster.
func assign(ctx context.Context, req *wire.AssignRequest, own, join *auth.Credential) (*wire.Assignment, error) {
	known := addressesIn(own, join)
	type reply struct {
		to  *wire.Assignment
		err error
	}
	replies := make(chan reply, len(known))
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithTimeoutCause(ctx, attendPatience, fault.Newf(fault.ErrUnavailable, "no server has answered"))
	defer cancel()
	for subcluster, servers := range known {
		asking.Go(func() {
			var to *wire.Assignment
			cred, err := join.At(servers)
			if err == nil {
				err = withFleet(cred, subcluster, func(fleet wire.FleetClient) (err error) {
					to, err = fleet.Assign(ctx, req)
					return err
				})
			}
			if err == nil && to.Subcluster == subcluster {
				to.Servers = union(cred.Servers(), to.Servers) // with those that it has come to hear of
			} else if err == nil {
				to.Servers = union(to.Servers, known[to.Subcluster])
			}
			replies <- reply{to, err}
		})
	}
	var failure error
	for range known {
		switch r := <-replies; {
		case r.err == nil:
			return r.to, nil
		case failure == nil || errors.Is(failure, fault.ErrUnavailable):
			failure = r.err
		}
	}
	return nil, failure
}

// addressesIn returns, by subcluster, the servers that a node's credential and its join file name.
func addressesIn(own, join *auth.Credential) map[string][]string {
	known := join.Others()
	known[subclusterOf(join)] = join.Servers()
	if own != nil {
		known[subclusterOf(own)] = union(own.Servers(), known[subclusterOf(own)])
	}
	return known
}

// withFleet gives call a connection to a subcluster on which each call is tried once.
func withFleet(cred *auth.Credential, subcluster string, call func(wire.FleetClient) error) error {
	leader, err := rpc.DialSubcluster(cred, subcluster, 0)
	if err != nil {
		return err
	}
	defer func() { _ = leader.Close() }()
	return call(wire.NewFleetClient(leader))
}

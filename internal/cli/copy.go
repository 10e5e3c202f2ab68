package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/fault"
)

// Files are copied side by side: many small ones, or a few large ones.
const (
	copyBudget    = 128 << 20
	smallFileCost = copyBudget / 32
	largeFileCost = copyBudget / 4
	maxCopyErrors = 20
)

// A pair is a source and the very name that it is to have.
type pair struct{ from, to string }

// pairUp reads arguments as cp does. The last is the target. If that is a folder
// or ends in a slash, the sources go into it, and otherwise there must be one.
func pairUp(source sourceTree, target targetTree, args []string) ([]pair, error) {
	var sources []string
	for _, pattern := range args[:len(args)-1] {
		names, err := source.expand(pattern)
		if err != nil {
			return nil, err
		}
		sources = append(sources, names...)
	}
	to := args[len(args)-1]
	if to == "" {
		return nil, usagef("the target is empty")
	}
	info, err := target.stat(to)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	isFolder := err == nil && info != nil && info.IsDir()
	if err == nil && !isFolder && len(sources) > 1 {
		return nil, fmt.Errorf("%s is not a folder, but there are %d sources", to, len(sources))
	}
	into := isFolder || strings.HasSuffix(to, "/") || len(sources) > 1

	pairs, taken := make([]pair, len(sources)), map[string]string{}
	for i, from := range sources {
		pairs[i] = pair{from, to}
		if base := path.Base(from); into && from == "-" {
			return nil, fmt.Errorf("%s is a folder; give standard input a file's name", to)
		} else if into && base != ".." {
			pairs[i].to = path.Join(to, base)
		}
		if other, ok := taken[pairs[i].to]; ok {
			return nil, fmt.Errorf("%s and %s would both become %s", other, from, pairs[i].to)
		}
		taken[pairs[i].to] = from
	}
	return pairs, nil
}

// A copier copies files and folders from one tree to another.
type copier struct {
	source              sourceTree
	target              targetTree
	overwrite, preserve bool

	budget  *semaphore.Weighted
	copying sync.WaitGroup
	folders []func() error // to preserve, once their entries are written

	mu      sync.Mutex
	errs    []error
	stopped bool
}

func (c *copier) run(ctx context.Context, args []string) error {
	pairs, err := pairUp(c.source, c.target, args)
	if err != nil {
		return err
	}
	defer collectOften()()
	c.budget = semaphore.NewWeighted(copyBudget)
	for _, p := range pairs {
		info, err := c.source.stat(p.from)
		if to := path.Join("/", p.to); any(c.source) == any(c.target) && (to == p.from || strings.HasPrefix(to, strings.TrimSuffix(p.from, "/")+"/")) {
			err = fault.Newf(fs.ErrInvalid, "cannot copy %s into itself", p.from)
		}
		if c.note(err); err == nil {
			c.copy(ctx, p, info)
		}
	}
	c.copying.Wait()
	for _, preserve := range slices.Backward(c.folders) {
		c.note(preserve())
	}
	if more := len(c.errs) - maxCopyErrors; more > 0 {
		c.errs = append(c.errs[:maxCopyErrors], fmt.Errorf("and %s", count(more, "more error")))
	}
	return errors.Join(c.errs...)
}

// note records err, if any, and reports whether to go on.
func (c *copier) note(err error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil && !c.stopped {
		c.errs = append(c.errs, err)
		c.stopped = !concernsOnePath(err)
	}
	return !c.stopped
}

// copy starts to copy a file or folder. info is nil for standard input.
func (c *copier) copy(ctx context.Context, p pair, info fs.FileInfo) {
	if info != nil && info.IsDir() {
		c.copyFolder(ctx, p, info)
		return
	}
	cost := int64(largeFileCost)
	if info != nil {
		cost = min(max(info.Size(), smallFileCost), cost)
	}
	if c.note(c.budget.Acquire(ctx, cost)) {
		c.copying.Go(func() {
			defer c.budget.Release(cost)
			c.note(c.copyFile(p, info))
		})
	}
}

func (c *copier) copyFolder(ctx context.Context, p pair, info fs.FileInfo) {
	if err := c.target.mkdirAll(p.to); !c.note(err) || err != nil {
		return
	}
	if c.preserve {
		c.folders = append(c.folders, func() error { return c.target.preserve(p.to, info) })
	}
	entries, err := c.source.list(p.from)
	c.note(err)
	for _, e := range entries {
		if !c.note(nil) {
			return
		}
		c.copy(ctx, pair{child(p.from, e.Name()), child(p.to, e.Name())}, e)
	}
}

// child does not clean the path, so that a file called "-" stays "./-".
func child(dir, name string) string { return strings.TrimSuffix(dir, "/") + "/" + name }

func (c *copier) copyFile(p pair, info fs.FileInfo) error {
	r, err := c.source.open(p.from)
	if err != nil {
		return err
	}
	defer closeInput(r)
	if err := c.target.write(p.to, r, info, c.overwrite); err != nil || !c.preserve || info == nil {
		return hintForce(err)
	}
	return c.target.preserve(p.to, info)
}

func hintForce(err error) error {
	if errors.Is(err, fs.ErrExist) && !errors.Is(err, client.ErrNotEmpty) {
		return fmt.Errorf("%w; use -f to replace it", err)
	}
	return err
}

package rebalance

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// A folder is a node of the tree. The tree is cut at mount points, since they
// do not follow their parents, and parents come before their children.
type folder struct {
	path     string
	home     int // its subcluster now
	parent   int // or none
	children []int
	bytes    int64
	load     float64
	mount    bool
	pinned   bool
}

const none = -1

func indexSubclusters(subclusters []Subcluster) (map[string]int, error) {
	index := make(map[string]int, len(subclusters))
	for s, sub := range subclusters {
		if _, twice := index[sub.Name]; twice {
			return nil, fmt.Errorf("subcluster %q is listed twice", sub.Name)
		}
		if sub.Capacity < 0 || sub.Used < 0 || !amount(sub.Load) {
			return nil, fmt.Errorf("subcluster %q has capacity %d, use %d and load %v; each must be 0 or more", sub.Name, sub.Capacity, sub.Used, sub.Load)
		}
		index[sub.Name] = s
	}
	return index, nil
}

// newTree checks the input and links each folder to the nearest one above it.
func newTree(subclusters []Subcluster, folders []Folder) ([]folder, error) {
	homes, err := indexSubclusters(subclusters)
	if err != nil {
		return nil, err
	}
	folders = slices.Clone(folders)
	slices.SortFunc(folders, func(a, b Folder) int { return strings.Compare(a.Path, b.Path) })
	tree := make([]folder, len(folders))
	index := make(map[string]int, len(folders))
	for i, f := range folders {
		home, known := homes[f.Subcluster]
		switch {
		case !path.IsAbs(f.Path) || path.Clean(f.Path) != f.Path:
			return nil, fmt.Errorf("folder %q is not a clean, absolute path", f.Path)
		case i > 0 && folders[i-1].Path == f.Path:
			return nil, fmt.Errorf("folder %s is listed twice", f.Path)
		case !known:
			return nil, fmt.Errorf("folder %s is on the unknown subcluster %q", f.Path, f.Subcluster)
		case f.Bytes < 0 || !amount(f.Load):
			return nil, fmt.Errorf("folder %s has %d bytes and load %v; each must be 0 or more", f.Path, f.Bytes, f.Load)
		}
		parent := nearestAbove(f.Path, index)
		mount := f.Mount || f.Path == "/" || parent != none && tree[parent].home != home
		if mount {
			parent = none
		}
		tree[i] = folder{
			path: f.Path, home: home, parent: parent, bytes: f.Bytes, load: f.Load,
			mount: mount, pinned: f.Pinned || subclusters[home].Capacity == 0,
		}
		index[f.Path] = i
	}
	return tree, nil
}

func nearestAbove(p string, index map[string]int) int {
	for p != "/" {
		p = path.Dir(p)
		if i, ok := index[p]; ok {
			return i
		}
	}
	return none
}

// reconcile makes each subcluster's totals cover its folders, which were
// measured at other moments.
func reconcile(subclusters []Subcluster, tree []folder) {
	bytes, load := make([]int64, len(subclusters)), make([]float64, len(subclusters))
	for _, f := range tree {
		bytes[f.home] += f.bytes
		load[f.home] += f.load
	}
	for s := range subclusters {
		subclusters[s].Used = max(subclusters[s].Used, bytes[s])
	}
	for i, f := range tree {
		if peak := subclusters[f.home].Load; load[f.home] > peak {
			tree[i].load *= peak / load[f.home]
		}
	}
}

// prune folds each subtree that is under both thresholds into its parent. One
// with no parent is dropped, and so stays where it is.
func prune(tree []folder, minBytes int64, minLoad float64) []folder {
	keep := make([]bool, len(tree))
	for i := len(tree) - 1; i >= 0; i-- {
		f := tree[i]
		// A pinned folder has to be seen, or its parent would take it along.
		keep[i] = keep[i] || f.pinned || f.bytes >= minBytes || f.load >= minLoad
		switch {
		case f.parent == none:
		case keep[i]:
			keep[f.parent] = true
		default:
			tree[f.parent].bytes += f.bytes
			tree[f.parent].load += f.load
		}
	}
	var pruned []folder
	index := make([]int, len(tree))
	for i, f := range tree {
		if !keep[i] {
			continue
		}
		index[i] = len(pruned)
		if f.parent != none {
			f.parent = index[f.parent]
			pruned[f.parent].children = append(pruned[f.parent].children, index[i])
		}
		pruned = append(pruned, f)
	}
	return pruned
}

// census counts the mount points, and the names at the top of the namespace.
func census(tree []folder) (mounts, topLevel int) {
	names := map[string]bool{}
	for _, f := range tree {
		if f.mount {
			mounts++
		}
		if name, _, _ := strings.Cut(f.path[1:], "/"); name != "" {
			names[name] = true
		}
	}
	return mounts, len(names)
}

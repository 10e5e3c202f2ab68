// Package shuffle carries lines from the tasks of one stage to those of the
// next, grouped and sorted by key.
//
// A producer writes its output through a Sorter, which yields one indexed file.
// A consumer finds its Section of each producer's file and Merges them. For a
// total order, it finds a Range of keys instead.
//
// A record is a line of any bytes. Its key runs up to the first tab, or is the
// whole line. Lines are ordered bytewise by key and then by what follows the
// key, so equal lines are adjacent.
package shuffle

import (
	"bytes"
	"hash/fnv"
	"io/fs"

	"github.com/fallow/fallow/internal/fault"
)

// Throughout the package, a line includes its newline.

// MaxLine is the most bytes that a line may hold before its newline.
const MaxLine = 64 << 20

var errLongLine = fault.Newf(fs.ErrInvalid, "a line is longer than %d MiB, the most that a shuffle carries", MaxLine>>20)

// cut splits line into its key and the rest, which keeps the tab but not the
// newline.
func cut(line []byte) (key, rest []byte) {
	line = line[:len(line)-1]
	if i := bytes.IndexByte(line, '\t'); i >= 0 {
		return line[:i], line[i:]
	}
	return line, nil
}

// compare defines the order of lines.
func compare(a, b []byte) int {
	aKey, aRest := cut(a)
	bKey, bRest := cut(b)
	if c := bytes.Compare(aKey, bKey); c != 0 {
		return c
	}
	return bytes.Compare(aRest, bRest)
}

// partitionOf assigns key to one of n partitions. Producers on different
// machines and releases must agree, so the function can never change. It is
// FNV-1a, whose low bits are weak, followed by MurmurHash3's finalizer.
func partitionOf(key []byte, n int) int {
	f := fnv.New64a()
	_, _ = f.Write(key) // cannot fail
	h := f.Sum64()
	h = (h ^ h>>33) * 0xff51afd7ed558ccd
	h = (h ^ h>>33) * 0xc4ceb9fe1a85ec53
	return int((h ^ h>>33) % uint64(n))
}

// A prefix packs eight bytes of a line so that integer order agrees with
// compare. The newline and all after it become 0, and the tab that ends the key
// becomes 1. The bytes below those two shift up into the codes they vacate, so
// nothing is lost: equal prefixes mean equal bytes.
type prefix uint64

// prefixOf packs the start of tail, which is the remainder of a line. inKey
// says that no tab came before it.
func prefixOf(tail []byte, inKey bool) prefix {
	var p prefix
	for i, c := range tail[:min(8, len(tail))] {
		switch {
		case c > '\n':
		case c == '\n':
			return p
		case !inKey:
			c++
		case c == '\t':
			c, inKey = 1, false
		default:
			c += 2
		}
		p |= prefix(c) << (56 - 8*i)
	}
	return p
}

// ended reports whether the line ends within p.
func (p prefix) ended() bool { return byte(p) == 0 }

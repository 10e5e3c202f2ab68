package blockstore

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

const (
	damagedSuffix = ".damaged"
	tempSuffix    = ".tmp"
)

// entry is all that memory holds of a replica: its disk, and what its file's
// name says.
type entry struct {
	gen    uint64
	length int64
	tail   uint32 // CRC of the partial last chunk, which may be empty
	disk   uint8  // its place in Store.disks
	// marked is whether the name has damagedSuffix. It lags behind damaged if
	// the disk refuses the rename.
	damaged, marked bool
}

// fileName returns ID_GEN_LENGTH_CRC, the CRC in hexadecimal.
func fileName(id uint64, e entry) string {
	name := fmt.Sprintf("%d_%d_%d_%08x", id, e.gen, e.length, e.tail)
	if e.marked {
		name += damagedSuffix
	}
	return name
}

// parseFileName accepts exactly the names that fileName returns.
func parseFileName(name string) (id uint64, e entry, ok bool) {
	base, marked := strings.CutSuffix(name, damagedSuffix)
	fields := strings.Split(base, "_")
	if len(fields) != 4 {
		return 0, entry{}, false
	}
	id, err1 := strconv.ParseUint(fields[0], 10, 64)
	gen, err2 := strconv.ParseUint(fields[1], 10, 64)
	length, err3 := strconv.ParseUint(fields[2], 10, 64)
	tail, err4 := strconv.ParseUint(fields[3], 16, 32)
	if cmp.Or(err1, err2, err3, err4) != nil || length > MaxLength {
		return 0, entry{}, false
	}
	e = entry{gen: gen, length: int64(length), tail: uint32(tail), damaged: marked, marked: marked}
	return id, e, name == fileName(id, e)
}

// tempName names a new file until it is whole and synced.
func tempName(id uint64) string { return strconv.FormatUint(id, 10) + tempSuffix }

// parseTempName accepts exactly the names that tempName returns.
func parseTempName(name string) (id uint64, ok bool) {
	id, err := strconv.ParseUint(strings.TrimSuffix(name, tempSuffix), 10, 64)
	return id, err == nil && name == tempName(id)
}

// beats decides between two files of one block, as an interrupted Replace or a
// disk that has been away leaves them. Both are whole; repair writes the newer,
// sounder or longer one.
func (e entry) beats(other entry) bool {
	switch {
	case e.gen != other.gen:
		return e.gen > other.gen
	case e.damaged != other.damaged:
		return other.damaged
	default:
		return e.length > other.length
	}
}

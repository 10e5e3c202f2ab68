// Package hdfs has what its subpackages, which together pass for HDFS, must agree on.
//
// What Hadoop's clients call a block is only a range of a file: block i is the BlockSize bytes
// from i*BlockSize, however Fallow has cut, coded or moved them. Its id is its offset. The nodes
// that come with it are ways in, any of which can read or write all of it.
package hdfs

import (
	"cmp"

	"github.com/fallow/fallow/internal/wire"
)

// ChunkSize is how many bytes one of a writer's checksums covers, unless it says otherwise.
// Files' checksums are made of such CRC32Cs, as they are by default in HDFS.
const ChunkSize = 512

// BlockSize returns the size of a file's blocks as Hadoop's clients see them.
func BlockSize(info *wire.FileInfo) int64 {
	size := min(max(cmp.Or(info.AskedBlockSize, info.BlockSize), 1), 1<<62)
	return (size + ChunkSize - 1) / ChunkSize * ChunkSize
}

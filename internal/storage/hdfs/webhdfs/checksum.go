package webhdfs

import (
	"crypto/md5" //nolint:gosec // HDFS's checksums of files are made with it
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/fallow/fallow/internal/storage/hdfs"
)

// signOfLife is how often a client hears that its checksum is under way.
const signOfLife = 15 * time.Second

// checksum replies with what Java works out from the blocks' digests. That takes reading the file.
func (d *door) checksum(x *exchange) error {
	f, err := d.open(x)
	if err != nil {
		return err
	}
	// Java digests all of the buffer that it has gathered them in, which doubles as it fills.
	digests, used, buffer := md5.New(), 0, 32 //nolint:gosec // see above
	for offset, heard := int64(0), time.Now(); offset < f.Size; offset += f.BlockSize {
		digest, err := f.Digest(offset, min(f.BlockSize, f.Size-offset))
		if err != nil {
			return err
		}
		digests.Write(digest)
		if used += len(digest); used > buffer {
			buffer *= 2
		}
		if time.Since(heard) > signOfLife {
			if heard = time.Now(); !x.begun {
				x.begin(http.StatusOK, jsonType, -1)
			}
			_, _ = io.WriteString(x, " ") // flush has any error
			if err := x.flush(); err != nil {
				return err
			}
		}
	}
	digests.Write(make([]byte, buffer-used))

	crc, chunk, chunks := "CRC32C", uint32(hdfs.ChunkSize), uint64(0)
	if f.Size == 0 {
		crc, chunk = "CRC32", 0
	} else if f.Size > f.BlockSize {
		chunks = uint64(f.BlockSize / hdfs.ChunkSize)
	}
	sum := digests.Sum(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, chunk), chunks))
	return x.reply("FileChecksum", object{
		"algorithm": fmt.Sprintf("MD5-of-%dMD5-of-%d%s", chunks, chunk, crc), "length": len(sum),
		"bytes": hex.EncodeToString(sum) + "00000000", // the rest of another such buffer
	})
}

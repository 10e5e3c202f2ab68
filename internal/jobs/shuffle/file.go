package shuffle

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/fallow/fallow/internal/fault"
)

// A shuffle file is laid out as follows; integers are little-endian.
//
//	lines     the sorted lines of partition 0, then of partition 1, ...
//	lengths   a uvarint for each partition: the bytes of its lines
//	footer    uint32  the size of lengths
//	          uint32  the CRC-32C of lengths and of the field above
//	          uint32  the version
//	          "FSHF"
//
// The lines carry no checksum of their own: the file system verifies them.
const (
	magic      = "FSHF"
	version    = 1
	footerSize = 16

	maxPartitions = 1 << (64 - partitionShift)
	maxIndex      = maxPartitions * binary.MaxVarintLen64

	// tailSize is what a reader fetches in the hope that it holds the index. It
	// does for 2,000 partitions of up to 256 MiB each.
	tailSize = 8 << 10

	ioBuffer = 64 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A fileWriter adds lines to the current partition of a shuffle file.
type fileWriter struct {
	w         *bufio.Writer
	partition int // must never decrease
	lengths   []int64
	marker    *marker // for a ranged file
}

func (f *fileWriter) Write(lines []byte) (int, error) {
	if f.marker != nil {
		f.marker.see(f.lengths[0], lines)
	}
	f.lengths[f.partition] += int64(len(lines))
	return f.w.Write(lines)
}

// writeFile writes to w a shuffle file of the lines that fill supplies.
func writeFile(w io.Writer, partitions int, fill func(*fileWriter) error) error {
	f := &fileWriter{w: bufio.NewWriterSize(w, ioBuffer), lengths: make([]int64, partitions)}
	if err := fill(f); err != nil {
		return err
	}
	var index []byte
	for _, n := range f.lengths {
		index = binary.AppendUvarint(index, uint64(n))
	}
	index = binary.LittleEndian.AppendUint32(index, uint32(len(index)))
	index = binary.LittleEndian.AppendUint32(index, crc32.Checksum(index, castagnoli))
	index = binary.LittleEndian.AppendUint32(index, version)
	if _, err := f.w.Write(append(index, magic...)); err != nil {
		return err
	}
	return f.w.Flush()
}

// Section locates the lines of count partitions, from first on, in a shuffle file of
// the given size. It reads r once, or twice if the index is large. If the index is
// damaged, the error matches fault.ErrCorrupt.
func Section(r io.ReaderAt, size int64, first, count int) (offset, length int64, err error) {
	bounds, err := readIndex(r, size)
	if err != nil {
		return 0, 0, err
	}
	if n := len(bounds) - 1; first < 0 || count < 1 || first+count > n {
		return 0, 0, fault.Newf(fs.ErrInvalid, "no partition %d in a shuffle file of %d", first+count-1, n)
	}
	return bounds[first], bounds[first+count] - bounds[first], nil
}

// readIndex returns where each partition starts, and then where the last ends.
func readIndex(r io.ReaderAt, size int64) ([]int64, error) {
	if size < footerSize {
		return nil, damaged("it is too short to hold an index")
	}
	tail, err := readTail(r, size, min(size, tailSize))
	if err != nil {
		return nil, err
	}
	footer := tail[len(tail)-footerSize:]
	if string(footer[12:]) != magic {
		return nil, damaged("it does not end with an index")
	}
	if v := binary.LittleEndian.Uint32(footer[8:]); v != version {
		return nil, damaged(fmt.Sprintf("it claims version %d, and this release reads version %d", v, version))
	}
	n := int64(binary.LittleEndian.Uint32(footer))
	if n > min(maxIndex, size-footerSize) {
		return nil, damaged("its index has an impossible size")
	}
	if n+footerSize > int64(len(tail)) {
		if tail, err = readTail(r, size, n+footerSize); err != nil {
			return nil, err
		}
	}
	index := tail[int64(len(tail))-footerSize-n:]
	if crc32.Checksum(index[:n+4], castagnoli) != binary.LittleEndian.Uint32(footer[4:]) {
		return nil, damaged("its index fails its checksum")
	}
	return decodeBounds(index[:n], size-footerSize-n)
}

// decodeBounds sums up lengths, which must come to total.
func decodeBounds(lengths []byte, total int64) ([]int64, error) {
	bounds, end := []int64{0}, int64(0)
	for len(lengths) > 0 {
		length, n := binary.Uvarint(lengths)
		if n <= 0 || length > uint64(total-end) {
			return nil, damaged("it is shorter than its index says")
		}
		end += int64(length)
		bounds, lengths = append(bounds, end), lengths[n:]
	}
	if end != total {
		return nil, damaged("it is longer than its index says")
	}
	return bounds, nil
}

func readTail(r io.ReaderAt, size, n int64) ([]byte, error) {
	tail := make([]byte, n)
	got, err := r.ReadAt(tail, size-n)
	switch {
	case got == len(tail): // err may be io.EOF
		return tail, nil
	case errors.Is(err, io.EOF):
		return nil, damaged("it was cut short")
	}
	return nil, fmt.Errorf("read shuffle index: %w", err)
}

func damaged(cause string) error {
	return fault.Newf(fault.ErrCorrupt, "unreadable shuffle file: %s", cause)
}

// WritePartitions writes to w a shuffle file of anything that fill has for each partition.
func WritePartitions(w io.Writer, partitions int, fill func(partition int, w io.Writer) error) error {
	return writeFile(w, partitions, func(f *fileWriter) (err error) {
		for ; f.partition < partitions && err == nil; f.partition++ {
			err = fill(f.partition, f)
		}
		return err
	})
}

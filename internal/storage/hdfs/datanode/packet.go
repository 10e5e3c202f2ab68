package datanode

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
)

// A packet is the length of its checksums and data plus four, the length of its header, the
// header, a CRC for each chunk of the data, and the data.

const (
	prefixSize = 6
	crcSize    = 4
	maxHeader  = 64
	maxPacket  = 16 << 20 // bytes of data
	// heartbeat is the number of a packet that only asks for an ack.
	heartbeat = -1
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("a packet does not match its checksums")
)

// A checker says how data is checksummed. Without a table, it is not.
type checker struct {
	table *crc32.Table
	chunk int
}

func checkerOf(c *pb.Checksum) (checker, error) {
	const smallest = 16 // bounds a packet's checksums
	k := checker{chunk: int(min(c.GetChunk(), maxPacket))}
	switch c.GetType() {
	case pb.ChecksumType_NONE:
		return k, nil
	case pb.ChecksumType_CRC32:
		k.table = crc32.IEEETable
	case pb.ChecksumType_CRC32C:
		k.table = castagnoli
	default:
		return k, fault.Newf(errors.ErrUnsupported, "checksums of the type %d are not supported", c.GetType())
	}
	if k.chunk < smallest {
		return k, fault.Newf(fs.ErrInvalid, "a checksum must cover at least %d bytes, not %d", smallest, k.chunk)
	}
	return k, nil
}

// size returns that of the checksums of so many bytes.
func (k checker) size(data int) int {
	if k.table == nil {
		return 0
	}
	return (data + k.chunk - 1) / k.chunk * crcSize
}

// appendSums appends the checksums of data.
func (k checker) appendSums(sums, data []byte) []byte {
	if k.table != nil {
		for chunk := range slices.Chunk(data, k.chunk) {
			sums = binary.BigEndian.AppendUint32(sums, crc32.Checksum(chunk, k.table))
		}
	}
	return sums
}

// verify checks data against as many checksums as it has.
func (k checker) verify(sums, data []byte) error {
	for i := 0; len(sums) > 0; i, sums = i+k.chunk, sums[crcSize:] {
		if binary.BigEndian.Uint32(sums) != crc32.Checksum(data[i:min(i+k.chunk, len(data))], k.table) {
			return fmt.Errorf("%w, at its byte %d", errDamaged, i)
		}
	}
	return nil
}

// appendHead appends all of a packet but its data.
func (k checker) appendHead(buf []byte, number, offset int64, data []byte) []byte {
	header := &pb.PacketHeader{Offset: &offset, Number: &number, Last: new(len(data) == 0), Length: new(int32(len(data)))}
	buf = binary.BigEndian.AppendUint32(buf, uint32(4+k.size(len(data))+len(data)))
	buf = binary.BigEndian.AppendUint16(buf, uint16(proto.Size(header)))
	buf, _ = proto.MarshalOptions{}.MarshalAppend(buf, header) // all that is required is set
	return k.appendSums(buf, data)
}

// readHeader reads a packet up to its checksums.
func (k checker) readHeader(r *bufio.Reader, h *pb.PacketHeader) error {
	var buf [maxHeader]byte
	if _, err := io.ReadFull(r, buf[:prefixSize]); err != nil {
		return err
	}
	payload, size := int64(binary.BigEndian.Uint32(buf[:])), int(binary.BigEndian.Uint16(buf[4:]))
	if size > maxHeader {
		return fault.Newf(fs.ErrInvalid, "a packet's header has %d bytes, over the limit of %d", size, maxHeader)
	}
	if _, err := io.ReadFull(r, buf[:size]); err != nil {
		return err
	} else if err := proto.Unmarshal(buf[:size], h); err != nil {
		return fault.Newf(fs.ErrInvalid, "a packet's header cannot be decoded: %v", err)
	}
	switch length := int(h.GetLength()); {
	case length < 0 || length > maxPacket:
		return fault.Newf(fs.ErrInvalid, "a packet has %d bytes of data, and the limit is %d", length, maxPacket)
	case payload != int64(4+k.size(length)+length) || h.GetNumber() == heartbeat && length > 0:
		return fault.Newf(fs.ErrInvalid, "packet %d has %d bytes, which does not fit its %d of data", h.GetNumber(), payload, length)
	}
	return nil
}

package shuffle

import (
	"bytes"
	"hash/maphash"
	"math"
	"math/bits"
)

// A record is a line in a buffer.
type record struct {
	// order holds the partition in its top two bytes, and then the prefix of
	// the line's first six.
	order  prefix
	offset uint32
	count  uint32 // of the line's copies
}

// A slot remembers a record by its line's hash.
type slot struct{ hash, record uint32 }

const (
	partitionShift = 48
	recordSize     = 16
	slotSize       = 8

	maxBuffer   = 2 << 30  // keeps offsets within 32 bits
	firstBuffer = 16 << 10 // about what a buffer starts with
	growth      = 4        // keeps the old copy small beside the new
	maxSlots    = 1 << 19  // more would mostly add processor cache misses
)

// A buffer collects lines in memory, without allocating for each.
type buffer struct {
	partitions int
	limit      int // bytes that the slices may take together
	size       int // bytes of the limit taken so far
	text       []byte
	records    []record

	// recent lets a repeated line cost an increment rather than a record. It is
	// only a cache: a repeat that it misses is stored again and sorts alongside.
	recent []slot
	seed   maphash.Seed
}

func newBuffer(partitions int, limit int64) *buffer {
	return &buffer{
		partitions: partitions,
		limit:      int(max(1, min(limit, maxBuffer))),
		recent:     make([]slot, 1),
		seed:       maphash.MakeSeed(),
	}
}

// add stores line, or reports false if the buffer is full. An empty buffer
// takes any line, even one over its limit.
func (b *buffer) add(line []byte) bool {
	h := uint32(maphash.Bytes(b.seed, line))
	if s := b.slot(h); s.hash == h && int(s.record) < len(b.records) {
		r := &b.records[s.record]
		if r.count < math.MaxUint32 && bytes.HasPrefix(b.text[r.offset:], line) {
			r.count++
			return true
		}
	}
	if (len(b.records) == cap(b.records) || len(line) > cap(b.text)-len(b.text)) && !b.grow(len(line)) {
		return false
	}
	key, _ := cut(line)
	order := prefix(partitionOf(key, b.partitions))<<partitionShift | prefixOf(line, true)>>(64-partitionShift)
	*b.slot(h) = slot{h, uint32(len(b.records))}
	b.records = append(b.records, record{order, uint32(len(b.text)), 1})
	b.text = append(b.text, line...)
	return true
}

func (b *buffer) slot(hash uint32) *slot { return &b.recent[int(hash)&(len(b.recent)-1)] }

// line returns the line that r stands for.
func (b *buffer) line(r record) []byte {
	text := b.text[r.offset:]
	return text[:bytes.IndexByte(text, '\n')+1]
}

// grow makes room for a line of n bytes, if the limit allows.
func (b *buffer) grow(n int) bool {
	text, records := len(b.text)+n, len(b.records)+1
	need := text + records*recordSize
	if len(b.records) > 0 && (b.size == b.limit || need > b.limit) {
		return false
	}
	// Sizes divide down from the limit, so that the last step is a full one too.
	size := b.limit
	for size/growth >= max(firstBuffer, 2*need, b.size+1) {
		size /= growth
	}
	b.resize(size, text, records)
	return true
}

// resize shares size bytes between text and records in the proportion given,
// and leaves room for at least that much of each.
func (b *buffer) resize(size, text, records int) {
	slots := 1 << (bits.Len(uint(max(1, min(size/8/slotSize, maxSlots)))) - 1)
	if slots != len(b.recent) {
		b.recent = make([]slot, slots)
	}
	scale := max(1, float64(size-slots*slotSize)/float64(text+records*recordSize))
	b.text = append(make([]byte, 0, int(scale*float64(text))), b.text...)
	b.records = append(make([]record, 0, int(scale*float64(records))), b.records...)
	b.size = size
}

// reset empties the buffer. It keeps the memory, unless that was badly shared
// between text and records or was stretched by a huge line.
func (b *buffer) reset() {
	text, records := len(b.text), len(b.records)
	b.text, b.records = b.text[:0], b.records[:0]
	switch used := text + records*recordSize; {
	case used > b.limit:
		*b = *newBuffer(b.partitions, int64(b.limit))
	case used < b.size/2:
		b.resize(b.size, text, records)
	}
}

// writeTo sorts the lines and writes them to w.
func (b *buffer) writeTo(w *fileWriter) error {
	b.sort(b.records, partitionShift/8)
	for _, r := range b.records {
		w.partition = int(r.order >> partitionShift)
		line := b.line(r)
		for range r.count {
			if _, err := w.Write(line); err != nil {
				return err
			}
		}
	}
	return nil
}

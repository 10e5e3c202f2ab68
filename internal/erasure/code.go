package erasure

import (
	"hash/crc32"
	"slices"
	"sync"

	"github.com/klauspost/reedsolomon"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	codecs     sync.Map // [2]int{data, parity} to reedsolomon.Encoder
)

// Checksum extends a shard's checksum, which starts at 0, by more of its bytes.
func Checksum(sum uint32, more []byte) uint32 { return crc32.Update(sum, castagnoli, more) }

func (s Scheme) codec() (reedsolomon.Encoder, error) {
	key := [2]int{s.Data, s.Parity}
	if c, ok := codecs.Load(key); ok {
		return c.(reedsolomon.Encoder), nil
	}
	// The cache of inverses grows with every pattern of loss that is met.
	c, err := reedsolomon.New(s.Data, s.Parity, reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(s.Shards() <= 16))
	if err == nil {
		codecs.Store(key, c)
	}
	return c, err
}

// Encode returns the shards of data, which starts at a stripe's edge and is not
// empty. It reuses the memory of old, which may be nil.
func (s Scheme) Encode(data []byte, old [][]byte) ([][]byte, error) {
	size := int64(len(data))
	length := int(s.ShardLength(size))
	shards := slices.Grow(old[:0], s.Shards())[:s.Shards()]
	for i := range shards {
		shards[i] = slices.Grow(shards[i][:0], length)[:length]
		clear(shards[i][size/s.Stripe()*s.Cell:]) // the short stripe is padded
	}
	for p := range s.Pieces(size, 0, size) {
		copy(shards[p.Shard][p.ShardOffset:], data[p.Offset:p.Offset+p.Length])
	}
	if s.Parity == 0 {
		return shards, nil
	}
	c, err := s.codec()
	if err != nil {
		return nil, err
	}
	return shards, c.Encode(shards)
}

// Rebuild fills in the wanted shards from the others. All hold the same range of
// their shard, or are empty; an empty one's capacity is used if it suffices.
func (s Scheme) Rebuild(shards [][]byte, wanted ...int) error {
	c, err := s.codec()
	if err != nil {
		return err
	}
	// ReconstructSome would derive parity from data shards that it has not rebuilt.
	if slices.Max(wanted) >= s.Data {
		return c.Reconstruct(shards)
	}
	required := make([]bool, s.Shards())
	for _, i := range wanted {
		required[i] = true
	}
	return c.ReconstructSome(shards, required)
}

package erasure

import (
	"bytes"
	"math/bits"
	"math/rand/v2"
	"testing"

	"pgregory.net/rapid"
)

func noise(n int64) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(data)
	return data
}

func TestEveryLossOfUpToThreeShards(t *testing.T) {
	s := Scheme{6, 3, minCell}
	for _, size := range []int64{1, 5, 6, 7, s.Cell - 1, s.Cell + 1, s.Stripe() - 1, s.Stripe(), s.Stripe() + 1, 2*s.Stripe() + s.Cell} {
		whole, err := s.Encode(noise(size), nil)
		if err != nil {
			t.Fatal(err)
		}
		ways := 0
		for lost := uint(1); lost < 1<<9; lost++ {
			if bits.OnesCount(lost) > 3 {
				continue
			}
			ways++
			for wanted := range 9 {
				shards := make([][]byte, 9)
				for i := range shards {
					if lost&(1<<i) == 0 {
						shards[i] = whole[i]
					}
				}
				if err := s.Rebuild(shards, wanted); err != nil || !bytes.Equal(shards[wanted], whole[wanted]) {
					t.Fatalf("%d bytes without %09b: shard %d is wrong (%v)", size, lost, wanted, err)
				}
			}
		}
		if ways != 129 {
			t.Fatalf("tried %d ways", ways)
		}
	}
}

// Segments of whole stripes, each coded alone, make the shards of the whole block.
func TestSegmentsAndRanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := Scheme{rapid.IntRange(1, 10).Draw(t, "data"), rapid.IntRange(0, 4).Draw(t, "parity"), rapid.Int64Range(1, 40).Draw(t, "cell")}
		first := s.Stripe() * rapid.Int64Range(1, 3).Draw(t, "stripes")
		data := noise(first + rapid.Int64Range(1, 3*s.Stripe()).Draw(t, "rest"))
		size := int64(len(data))

		shards := make([][]byte, s.Shards())
		var scratch [][]byte
		for _, segment := range [][]byte{data[:first], data[first:]} {
			var err error
			if scratch, err = s.Encode(segment, scratch); err != nil {
				t.Fatal(err)
			}
			for i := range shards {
				shards[i] = append(shards[i], scratch[i]...)
			}
		}
		whole, _ := s.Encode(data, nil)
		for i := range shards {
			if !bytes.Equal(shards[i], whole[i]) || int64(len(shards[i])) != s.ShardLength(size) {
				t.Fatalf("shard %d differs", i)
			}
		}

		start := rapid.Int64Range(0, size).Draw(t, "start")
		end := rapid.Int64Range(start, size).Draw(t, "end")
		var got []byte
		for p := range s.Pieces(size, start, end) {
			got = append(got, shards[p.Shard][p.ShardOffset:][:p.Length]...)
		}
		if !bytes.Equal(got, data[start:end]) {
			t.Fatal("the pieces are not the range")
		}
	})
}

// Stored shards must decode in every later release, whatever the library's defaults.
func TestParityIsCauchy(t *testing.T) {
	shards, err := Scheme{2, 2, 1}.Encode([]byte{1, 0, 0, 1}, nil)
	// Entry (row, column) is 1/(row xor column), and in GF(256) 1/2 is 142 and 1/3 is 244.
	if err != nil || !bytes.Equal(shards[2], []byte{142, 244}) || !bytes.Equal(shards[3], []byte{244, 142}) {
		t.Errorf("got %v, %v", shards, err)
	}
}

func TestWorthwhileBlocksTakeLessThanThreeReplicas(t *testing.T) {
	pages := func(n int64) int64 { return (n + n/4096 + 4095) / 4096 }
	for _, s := range []Scheme{{6, 3, DefaultCell}, {3, 2, DefaultCell}, {10, 4, 1 << 20}, {2, 2, minCell}, {4, 0, DefaultCell}} {
		for size := int64(1); size < 2<<20; size += 1021 {
			if s.Worthwhile(size) && int64(s.Shards())*pages(s.ShardLength(size)) > 3*pages(size) {
				t.Fatalf("%d bytes in %v take more", size, s)
			}
		}
		if !s.Worthwhile(1 << 20) {
			t.Errorf("a MiB is not coded in %v", s)
		}
	}
}

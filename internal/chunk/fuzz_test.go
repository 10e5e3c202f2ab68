package chunk

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func FuzzRead(f *testing.F) {
	plain := make([]byte, 3*Size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(plain)
	f.Add(uint16(2*Size+5), uint16(9), uint16(Size), uint16(Size+2), []byte{1}, uint16(0))
	f.Add(uint16(Size), uint16(0), uint16(Size), uint16(0), []byte{}, uint16(1))
	f.Fuzz(func(t *testing.T, length, offset, count, at uint16, damage []byte, cut uint16) {
		r := Replica{Block: 7, Length: int64(length)%(3*Size) + 1}
		var file []byte
		for start := int64(0); start < r.Length; start += Size {
			data := plain[start:min(start+Size, r.Length)]
			r.Tail = crc32.Update(Seed(r.Block, start), Table, data)
			if file = append(file, data...); len(data) == Size {
				file = binary.LittleEndian.AppendUint32(file, r.Tail)
			}
		}
		copy(file[int(at)%len(file):], damage)
		from := int64(offset) % r.Length
		end := min(from+1+int64(count), r.Length)
		data, err := r.Read(new(Buffer), bytes.NewReader(file[:max(len(file)-int(cut), 0)]), from, end)
		got := Within(data, from, end)
		if !bytes.HasPrefix(plain[from:end], got) || err == nil && int64(len(got)) != end-from || err != nil && len(damage)+int(cut) == 0 {
			t.Fatalf("bytes %d to %d of %d: got %d, and error %v", from, end, r.Length, len(got), err)
		}
	})
}

package datanode

import (
	"math/bits"
	"sync"
)

const minBuffer = 64 << 10

// spares has buffers by the power of two that is their size.
var spares [bits.UintSize]sync.Pool

// bufferSize returns the size of the buffer that is used for n bytes.
func bufferSize(n int) int { return 1 << bits.Len(uint(max(n, minBuffer)-1)) }

// takeBuffer returns an empty buffer with room for n bytes.
func takeBuffer(n int) []byte {
	size := bufferSize(n)
	if buf, ok := spares[bits.Len(uint(size))].Get().(*[]byte); ok {
		return (*buf)[:0]
	}
	return make([]byte, 0, size)
}

func returnBuffer(buf []byte) {
	if cap(buf) > 0 {
		spares[bits.Len(uint(cap(buf)))].Put(&buf)
	}
}

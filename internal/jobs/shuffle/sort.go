package shuffle

import (
	"bytes"
	"math/bits"
	"slices"
)

const (
	// Below this many records, an insertion sort beats a pass of radix sort.
	fewRecords = 48
	// Lines that agree for this many bytes are left to compare, which is
	// faster over long stretches and bounds the recursion.
	maxDepth = 128
)

// sort puts records in order. Their order fields cover their lines up to byte
// depth, and are the same afterwards.
//
// Reaching into the text costs a cache miss, so sort does it only for records
// that tie, and then fetches eight bytes at once.
func (b *buffer) sort(records []record, depth int) {
	radixSort(records)
	for len(records) > 0 {
		order, n := records[0].order, 1
		for n < len(records) && records[n].order == order {
			n++
		}
		tied := records[:n]
		records = records[n:]
		if n == 1 || order.ended() {
			continue
		}
		if depth >= maxDepth {
			slices.SortFunc(tied, func(x, y record) int { return compare(b.line(x), b.line(y)) })
			continue
		}
		inKey := bytes.IndexByte(b.text[tied[0].offset:][:depth], '\t') < 0
		for i, r := range tied {
			tied[i].order = prefixOf(b.text[int(r.offset)+depth:], inKey)
		}
		b.sort(tied, depth+8)
		for i := range tied {
			tied[i].order = order
		}
	}
}

// radixSort sorts records by their order fields, in place: an American flag
// sort on the highest eight bits in which any of them differ.
func radixSort(records []record) {
	if len(records) < fewRecords {
		insertionSort(records)
		return
	}
	var differ prefix
	for _, r := range records {
		differ |= r.order ^ records[0].order
	}
	if differ == 0 {
		return
	}
	shift := max(bits.Len64(uint64(differ))-8, 0)

	var next, end [256]int
	for _, r := range records {
		end[byte(r.order>>shift)]++
	}
	for d := 1; d < len(end); d++ {
		next[d] = end[d-1]
		end[d] += end[d-1]
	}
	start := 0
	for d := range end {
		for i := next[d]; i < end[d]; i++ {
			r := records[i]
			for home := byte(r.order >> shift); int(home) != d; home = byte(r.order >> shift) {
				r, records[next[home]] = records[next[home]], r
				next[home]++
			}
			records[i] = r
		}
		if end[d]-start > 1 {
			radixSort(records[start:end[d]])
		}
		start = end[d]
	}
}

func insertionSort(records []record) {
	for i, r := range records {
		for ; i > 0 && records[i-1].order > r.order; i-- {
			records[i] = records[i-1]
		}
		records[i] = r
	}
}

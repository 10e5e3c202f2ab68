package delegation

import "math/bits"

// Hadoop's Writables hold a number from -112 to 127 in one byte. Any other has a first
// byte that gives its sign and length, and then its magnitude, big-endian and
// complemented if it is negative. A text is its length and its bytes.
const (
	positiveMark = -112
	negativeMark = -120
)

type writer []byte

func (w *writer) number(n int64) {
	if positiveMark <= n && n <= 127 {
		*w = append(*w, byte(n))
		return
	}
	mark := positiveMark
	if n < 0 {
		mark, n = negativeMark, ^n
	}
	size := (bits.Len64(uint64(n)) + 7) / 8
	*w = append(*w, byte(mark-size))
	for i := size - 1; i >= 0; i-- {
		*w = append(*w, byte(n>>(8*i)))
	}
}

func (w *writer) text(s string) {
	w.number(int64(len(s)))
	*w = append(*w, s...)
}

// A reader returns zero values once it has run short.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) take(n int64) (b []byte) {
	if n < 0 || n > int64(len(r.rest)) {
		r.rest, r.short = nil, true
		return nil
	}
	b, r.rest = r.rest[:n], r.rest[n:]
	return b
}

func (r *reader) number() int64 {
	first := r.take(1)
	if first == nil {
		return 0
	}
	switch mark := int64(int8(first[0])); {
	case mark >= positiveMark:
		return mark
	case mark >= negativeMark:
		return r.magnitude(positiveMark - mark)
	default:
		return ^r.magnitude(negativeMark - mark)
	}
}

func (r *reader) magnitude(size int64) (n int64) {
	for _, b := range r.take(size) {
		n = n<<8 | int64(b)
	}
	return n
}

func (r *reader) text() string { return string(r.take(r.number())) }

// done reports whether all was read, and no more.
func (r *reader) done() bool { return !r.short && len(r.rest) == 0 }

package parquet

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
)

const statsOldMax, statsOldMin, statsNulls, statsDistinct, statsMax, statsMin = 1, 2, 3, 4, 5, 6

// A Value is one of a column that has a Type. For VARCHAR and BLOB it is in Bytes, and
// otherwise in Number, with dates in days and timestamps in seconds since 1970.
type Value struct {
	Number *big.Rat
	Bytes  []byte
}

func (v *Value) less(w *Value) bool {
	if v.Number != nil && w.Number != nil {
		return v.Number.Cmp(w.Number) < 0
	}
	return v.Number == nil && w.Number == nil && bytes.Compare(v.Bytes, w.Bytes) < 0
}

// Statistics describe one column of one group.
type Statistics struct {
	Stored, Encoded int64 // bytes, with and without compression
	Text            int64 // bytes in its strings, or -1
	Distinct        int64 // or -1
	AllNull         bool
	// Min and Max are nil, or else no value but NaN is outside them.
	Min, Max *Value
}

// Statistics returns what the footer says of a column in a group that has rows.
func (f *Footer) Statistics(group, column int) (Statistics, error) {
	g, col := &f.Groups[group], &f.Columns[column]
	s := Statistics{Text: -1, Distinct: -1}
	for i := range col.leaves {
		c, err := f.chunk(g, col.leaf+i)
		if err != nil {
			return s, err
		}
		s.Stored, s.Encoded = s.Stored+c.size, s.Encoded+max(c.meta.number(metaBytes), 0)
		if !col.flat {
			continue
		}
		const unencoded, typeOrder = 1, 1
		stats := c.meta.child(metaStatistics)
		s.Text, s.Distinct, s.AllNull = c.meta.child(metaSizes).number(unencoded), stats.number(statsDistinct), stats.number(statsNulls) == g.Rows
		if col.Type == "" || f.orders != nil && !decode(f.orders[col.leaf]).has(typeOrder) {
			continue
		}
		low, high := col.value(stats.binary(statsMin)), col.value(stats.binary(statsMax))
		// The old fields were ordered as if all was signed, each byte of a string too.
		if !stats.has(statsMin) && !col.unsigned && col.physical != typeBytes && col.physical != typeFixed {
			low, high = col.value(stats.binary(statsOldMin)), col.value(stats.binary(statsOldMax))
		}
		if low != nil && high != nil && !high.less(low) {
			s.Min, s.Max = low, high
		}
	}
	return s, nil
}

// value decodes a statistic. It returns nil for one that is absent, malformed or not finite.
func (c *Column) value(data []byte, present bool) *Value {
	n := new(big.Int)
	switch {
	case !present:
		return nil
	case c.Type == "VARCHAR" || c.Type == "BLOB":
		return &Value{Bytes: data}
	case c.physical == typeFloat && len(data) == 4:
		return finite(float64(math.Float32frombits(binary.LittleEndian.Uint32(data))))
	case c.physical == typeDouble && len(data) == 8:
		return finite(math.Float64frombits(binary.LittleEndian.Uint64(data)))
	case c.physical == typeInt32 && len(data) == 4:
		n.SetUint64(uint64(binary.LittleEndian.Uint32(data)))
	case c.physical == typeInt64 && len(data) == 8:
		n.SetUint64(binary.LittleEndian.Uint64(data))
	case (c.physical == typeBytes || c.physical == typeFixed) && len(data) > 0 && len(data) <= 16:
		n.SetBytes(data)
	default:
		return nil
	}
	if bits := 8 * len(data); !c.unsigned && n.Bit(bits-1) == 1 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(bits)))
	}
	return &Value{Number: new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(c.scale), nil))}
}

func finite(x float64) *Value {
	if r := new(big.Rat).SetFloat64(x); r != nil {
		return &Value{Number: r}
	}
	return nil
}

// MayHold reports whether a group may have a value from low to high, each of which is
// nil or of the column's Type. NULL is in no range.
func (f *Footer) MayHold(group, column int, low, high *Value) (bool, error) {
	s, err := f.Statistics(group, column)
	switch physical := f.Columns[column].physical; {
	case err != nil || s.AllNull:
		return false, err
	case s.Min == nil:
		return true, nil
	case high == nil && (physical == typeFloat || physical == typeDouble):
		return true, nil // NaN, which statistics leave out, is DuckDB's greatest number
	}
	return (high == nil || !high.less(s.Min)) && (low == nil || !s.Max.less(low)), nil
}

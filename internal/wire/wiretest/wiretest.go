// Package wiretest makes up messages that no client of ours would send.
package wiretest

import (
	"math"
	"math/rand/v2"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

var (
	integers = []int64{0, 1, 1, 2, 3, -1, 255, 1 << 10, 4096, 1 << 20, 1 << 31, 1<<32 - 1, 1 << 62, math.MaxInt64, math.MinInt64}
	floats   = []float64{0, 0.5, 1, -1, 4, 1e300, math.SmallestNonzeroFloat64, math.Inf(1), math.Inf(-1), math.NaN()}
)

// A Filler sets fields to extreme values, and to those that get past a handler's
// first checks.
type Filler struct {
	*rand.Rand
	// Texts has the choices for strings and bytes, by a field's name or else under "".
	Texts map[protoreflect.Name][]string
	// Known has messages, one of which mostly stands in for any other of its type.
	Known []proto.Message
}

// Fill sets most of m's fields.
func (f Filler) Fill(m proto.Message) {
	r := m.ProtoReflect()
	for i, fields := 0, r.Descriptor().Fields(); i < fields.Len(); i++ {
		switch d := fields.Get(i); {
		case f.IntN(3) == 0:
		case d.IsMap():
			entries := r.Mutable(d).Map()
			entries.Set(f.value(d.MapKey(), nil).MapKey(), f.value(d.MapValue(), entries.NewValue))
		case d.IsList():
			for list, n := r.Mutable(d).List(), f.IntN(4); list.Len() < n; {
				list.Append(f.value(d, list.NewElement))
			}
		default:
			r.Set(d, f.value(d, func() protoreflect.Value { return r.NewField(d) }))
		}
	}
}

func (f Filler) value(d protoreflect.FieldDescriptor, empty func() protoreflect.Value) protoreflect.Value {
	texts := f.Texts[d.Name()]
	if texts == nil {
		texts = f.Texts[""]
	}
	n, x, text := integers[f.IntN(len(integers))], floats[f.IntN(len(floats))], texts[f.IntN(len(texts))]
	if d.Message() == nil {
		return protoreflect.ValueOf(map[protoreflect.Kind]any{
			protoreflect.BoolKind: f.IntN(2) == 0, protoreflect.EnumKind: protoreflect.EnumNumber(n),
			protoreflect.Int32Kind: int32(n), protoreflect.Uint32Kind: uint32(n), protoreflect.Int64Kind: n, protoreflect.Uint64Kind: uint64(n),
			protoreflect.FloatKind: float32(x), protoreflect.DoubleKind: x, protoreflect.StringKind: text, protoreflect.BytesKind: []byte(text),
		}[d.Kind()])
	}
	for _, i := range f.Perm(len(f.Known)) {
		if known := f.Known[i].ProtoReflect(); known.Descriptor() == d.Message() && f.IntN(5) > 0 {
			return protoreflect.ValueOfMessage(known)
		}
	}
	v := empty()
	f.Fill(v.Message().Interface())
	return v
}

package parquet

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/apache/thrift/lib/go/thrift"
)

// maxFields is far more than any of Parquet's structures has.
const maxFields = 128

// The protocol takes a context for the sake of sockets. Here it works on memory.
var noContext = context.Background()

var errShape = errors.New("a structure is not as the format has it")

// A field keeps its value encoded, so that it is written back whatever it means.
type field struct {
	id    int16
	kind  thrift.TType
	value []byte // for a BOOL, 0 or 1
}

// An object is a Thrift structure.
type object []field

func (o object) find(id int16, kinds ...thrift.TType) ([]byte, bool) {
	for _, f := range o {
		if f.id == id && slices.Contains(kinds, f.kind) {
			return f.value, true
		}
	}
	return nil, false
}

func (o object) has(id int16) bool {
	return slices.ContainsFunc(o, func(f field) bool { return f.id == id })
}

// number returns an integer field, or -1.
func (o object) number(id int16) int64 {
	if value, ok := o.find(id, thrift.BYTE); ok {
		return int64(int8(value[0]))
	}
	value, _ := o.find(id, thrift.I16, thrift.I32, thrift.I64)
	if n, size := binary.Varint(value); size > 0 {
		return n
	}
	return -1
}

func (o object) flag(id int16) bool {
	value, ok := o.find(id, thrift.BOOL)
	return ok && value[0] == 1
}

func (o object) binary(id int16) ([]byte, bool) {
	value, _ := o.find(id, thrift.STRING)
	if _, size := binary.Uvarint(value); size > 0 {
		return value[size:], true
	}
	return nil, false
}

// child returns a field that is a structure, or nil.
func (o object) child(id int16) object {
	value, ok := o.find(id, thrift.STRUCT)
	if !ok {
		return nil
	}
	return decode(value)
}

func (o object) without(ids ...int16) object {
	return slices.DeleteFunc(slices.Clone(o), func(f field) bool { return slices.Contains(ids, f.id) })
}

// with returns a copy that has these fields in place of any with their ids.
func (o object) with(fields ...field) object {
	o = slices.DeleteFunc(slices.Clone(o), func(old field) bool { return object(fields).has(old.id) })
	o = append(o, fields...)
	slices.SortStableFunc(o, func(a, b field) int { return cmp.Compare(a.id, b.id) })
	return o
}

func integer(id int16, kind thrift.TType, n int64) field {
	return field{id, kind, binary.AppendVarint(nil, n)}
}

// list returns a field that lists encoded structures.
func list(id int16, items [][]byte) field {
	out := thrift.NewTMemoryBuffer()
	_ = thrift.NewTCompactProtocolConf(out, nil).WriteListBegin(noContext, thrift.STRUCT, len(items)) // memory takes every write
	for _, item := range items {
		out.Write(item)
	}
	return field{id, thrift.LIST, out.Bytes()}
}

//nolint:errcheck // memory takes every write
func (o object) encode() []byte {
	out := thrift.NewTMemoryBuffer()
	p := thrift.NewTCompactProtocolConf(out, nil)
	for _, f := range o {
		p.WriteFieldBegin(noContext, "", f.kind, f.id)
		if f.kind == thrift.BOOL {
			p.WriteBool(noContext, f.value[0] == 1)
		} else {
			out.Write(f.value)
		}
	}
	p.WriteFieldStop(noContext)
	return out.Bytes()
}

// decode returns the fields of a structure that a decoder has passed over before.
func decode(data []byte) object { return newDecoder(data).object(nil) }

// A decoder keeps its first error, and reads nothing after it.
type decoder struct {
	data     []byte
	unread   *thrift.TMemoryBuffer
	protocol *thrift.TCompactProtocol
	err      error
}

func newDecoder(data []byte) *decoder {
	unread := &thrift.TMemoryBuffer{Buffer: bytes.NewBuffer(data)}
	return &decoder{data: data, unread: unread, protocol: thrift.NewTCompactProtocolConf(unread, &thrift.TConfiguration{MaxMessageSize: int32(len(data))})}
}

func (d *decoder) offset() int { return len(d.data) - d.unread.Len() }

func (d *decoder) ok(err error) bool {
	if d.err == nil {
		d.err = err
	}
	return d.err == nil
}

// skip returns the next value as it is encoded.
func (d *decoder) skip(kind thrift.TType) []byte {
	start := d.offset()
	d.ok(d.protocol.Skip(noContext, kind))
	return d.data[start:d.offset()]
}

// object reads a structure. Fields that are lists go to their function in lists, if
// they have one, and are then left out.
func (d *decoder) object(lists map[int16]func()) object {
	o := object{}
	_, err := d.protocol.ReadStructBegin(noContext)
	for d.ok(err) {
		f := field{}
		_, f.kind, f.id, err = d.protocol.ReadFieldBegin(noContext)
		switch {
		case err != nil:
		case f.kind == thrift.STOP:
			d.ok(d.protocol.ReadStructEnd(noContext))
			return o
		case len(o) == maxFields || lists[f.id] != nil && f.kind != thrift.LIST:
			err = errShape
		case lists[f.id] != nil:
			lists[f.id]()
		case f.kind == thrift.BOOL:
			var set bool
			f.value = []byte{0}
			if set, err = d.protocol.ReadBool(noContext); set {
				f.value[0] = 1
			}
			o = append(o, f)
		default:
			f.value = d.skip(f.kind)
			o = append(o, f)
		}
	}
	return nil
}

// each calls read for every structure of a list, which may have so many.
func (d *decoder) each(most int, read func()) {
	kind, n, err := d.protocol.ReadListBegin(noContext)
	if d.ok(err) && n > 0 && (kind != thrift.STRUCT || n > most) {
		d.ok(errShape)
	}
	for ; n > 0 && d.err == nil; n-- {
		read()
	}
}

// items returns the encoded structures of a list. Each must have so many bytes, which
// keeps the result in proportion to the input.
func (d *decoder) items(most, shortest int) (items [][]byte) {
	d.each(most, func() {
		item := d.skip(thrift.STRUCT)
		if items = append(items, item); len(item) < shortest {
			d.ok(errShape)
		}
	})
	return items
}

package parquet

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/apache/thrift/lib/go/thrift"
	"pgregory.net/rapid"
)

// These tests build footers that DuckDB does not write. Those of package source have
// DuckDB read real excerpts.

func text(id int16, s string) field {
	return field{id, thrift.STRING, append(binary.AppendUvarint(nil, uint64(len(s))), s...)}
}

func number(id int16, n int64) field { return integer(id, thrift.I64, n) }

func nested(id int16, fields ...field) field {
	return field{id, thrift.STRUCT, object(fields).encode()}
}

var unknown = []field{{90, thrift.BOOL, []byte{1}}, nested(300, text(1, "later"), field{2, thrift.BOOL, []byte{0}})}

func frame(data string, footer []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(append([]byte(Magic+data), footer...), uint32(len(footer))), Magic...)
}

// build returns a file of one row group, whose two columns are alike but for their data.
func build(element, stats []field, more ...field) []byte {
	column := func(name string) []byte { return object(element).with(text(elementName, name)).encode() }
	chunk := func(offset int64) []byte {
		meta := object{number(metaValues, 3), number(metaBytes, 4), number(metaStored, 4), number(metaData, offset+1), number(metaDictionary, offset),
			nested(metaStatistics, stats...), number(metaBloom, 99)}.with(unknown...)
		return object{nested(chunkMeta, meta...), number(chunkColumnIndex, 99)}.with(unknown...).encode()
	}
	group := object{list(groupChunks, [][]byte{chunk(4), chunk(8)}), number(groupRows, 3), list(groupSorting, nil)}.with(unknown...)
	return frame("aaaabbbb", object{
		list(fileSchema, [][]byte{object{number(elementChildren, 2)}.encode(), column("a"), column("b")}), list(fileGroups, [][]byte{group.encode()}),
	}.with(unknown...).with(more...).encode())
}

func read(data []byte) (*Footer, error) { return ReadFooter(bytes.NewReader(data), int64(len(data))) }

func TestAnExcerptKeepsWhatItDoesNotKnow(t *testing.T) {
	data, dst := build([]field{number(elementType, typeInt32)}, nil), filepath.Join(t.TempDir(), "excerpt")
	f, err := read(data)
	if err != nil {
		t.Fatal(err)
	}
	size, err := f.Excerpt(context.Background(), dst, nil, bytes.NewReader(data), []int{0}, []int{1})
	data, _ = os.ReadFile(dst)
	if err != nil || size != int64(len(data)) || !bytes.HasPrefix(data, []byte("PAR1bbbb")) {
		t.Fatalf("%d bytes, %q: %v", size, data, err)
	}
	if f, err = read(data); err != nil {
		t.Fatal(err)
	}
	c, err := f.chunk(&f.Groups[0], 0)
	if err != nil || len(f.Columns) != 1 || f.Columns[0].Name != "b" || c.offset != 4 || c.meta.number(metaData) != 5 {
		t.Fatalf("%+v in %+v: %v", c, f, err)
	}
	if c.meta.has(metaBloom) || c.outer.has(chunkColumnIndex) || f.Groups[0].rest.has(groupSorting) {
		t.Error("it refers to what it does not have")
	}
	for i, o := range []object{f.rest, f.Groups[0].rest, c.outer, c.meta} {
		if later, _ := o.child(300).binary(1); !o.flag(90) || string(later) != "later" {
			t.Errorf("structure %d has lost fields: %v", i, o)
		}
	}
}

func TestOnlySoundStatisticsRuleOut(t *testing.T) {
	const one, two, nan = "\x01\x00\x00\x00", "\x02\x00\x00\x00", "\x00\x00\xc0\x7f"
	old := func(low, high string) []field { return []field{text(statsOldMax, high), text(statsOldMin, low)} }
	recent := func(low, high string) []field { return []field{text(statsMax, high), text(statsMin, low)} }
	typed := func(physical int64, more ...field) []field {
		return append([]field{number(elementType, physical)}, more...)
	}
	decimal := typed(typeFixed, number(elementConverted, convertedDecimal), number(elementScale, 0), number(elementPrecision, 2))
	otherOrder := list(fileOrders, slices.Repeat([][]byte{object{nested(7)}.encode()}, 2))
	for name, c := range map[string]struct {
		file []byte
		may  bool
	}{
		"old, signed":      {build(typed(typeInt32), old(one, two)), false},
		"old, unsigned":    {build(typed(typeInt32, number(elementConverted, convertedUint8+2)), old(one, two)), true},
		"old, of strings":  {build(typed(typeBytes), old("a", "b")), true},
		"of strings":       {build(typed(typeBytes), recent("a", "b")), false},
		"old, of decimals": {build(decimal, old("\xff", "\x02")), true},
		"of decimals":      {build(decimal, recent("\xff", "\x02")), false},
		"reversed":         {build(typed(typeInt32), recent(two, one)), true},
		"too short":        {build(typed(typeInt32), recent("\x01", "\x02")), true},
		"NaN":              {build(typed(typeFloat), recent(one, nan)), true},
		"an unknown order": {build(typed(typeInt32), recent(one, two), otherOrder), true},
		"an unknown type":  {build(typed(typeInt32, nested(elementLogical, nested(77))), recent(one, two)), true},
		"repeated":         {build(typed(typeInt32, number(elementRepetition, repeated)), append(recent(one, two), number(statsNulls, 3))), true},
	} {
		f, err := read(c.file)
		if err != nil {
			t.Fatal(name, err)
		}
		sought := &Value{Number: big.NewRat(9, 1)}
		if f.Columns[0].Type == "BLOB" {
			sought = &Value{Bytes: []byte("z")}
		}
		if may, err := f.MayHold(0, 0, sought, sought); may != c.may || err != nil {
			t.Errorf("%s: %v, %v", name, may, err)
		}
	}
}

func TestDamagedFootersAreRefused(t *testing.T) {
	good, dst := build([]field{number(elementType, typeInt32)}, []field{text(statsMax, "1234"), text(statsMin, "1233")}), filepath.Join(t.TempDir(), "excerpt")
	rapid.Check(t, func(t *rapid.T) {
		for range 5 {
			data := slices.Clone(good)
			for range rapid.IntRange(1, 3).Draw(t, "changes") {
				data[rapid.IntRange(0, len(data)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
			}
			f, err := read(data)
			if err == nil && len(f.Groups) > 0 && f.Groups[0].Rows > 0 {
				if _, err = f.MayHold(0, 0, nil, nil); err == nil {
					_, err = f.Excerpt(context.Background(), dst, nil, bytes.NewReader(data), []int{0}, []int{len(f.Columns) - 1})
				}
			}
			if err != nil && !errors.Is(err, fs.ErrInvalid) {
				t.Fatal(err)
			}
		}
	})
}

func TestFootersCannotClaimMemory(t *testing.T) {
	const million = "\xc0\x84\x3d"
	empties := string(make([]byte, 1_000_001))
	for name, footer := range map[string]string{
		"a long string":  "\x68\xff\xff\xff\xff\x07",
		"a long list":    "\x29\xfc\xff\xff\xff\xff\x07",
		"empty elements": "\x29\xfc" + million + empties,
		"empty groups":   "\x49\xfc" + million + empties,
		"many fields":    string(bytes.Repeat([]byte{0x11}, 1_000_000)),
		"deep nesting":   string(bytes.Repeat([]byte{0x1c}, 1_000_000)),
	} {
		data := frame("", []byte(footer))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := read(data)
		runtime.ReadMemStats(&after)
		if spent := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, fs.ErrInvalid) || spent > 2<<20 {
			t.Errorf("%s: %v, after %d bytes", name, err, spent)
		}
	}
}

func TestTheCacheDropsTheLeastRecentlyUsed(t *testing.T) {
	data := build([]field{number(elementType, typeInt32)}, nil)
	f, _ := read(data)
	c := Cache{Limit: 2 * f.weight}
	for _, id := range []uint64{1, 2, 1, 3} {
		if _, err := c.Footer(id, bytes.NewReader(data), int64(len(data))); err != nil {
			t.Fatal(err)
		}
	}
	for id, kept := range map[uint64]bool{1: true, 2: false, 3: true} {
		if _, err := c.Footer(id, bytes.NewReader(nil), int64(len(data))); (err == nil) != kept {
			t.Errorf("footer %d: %v", id, err)
		}
	}
}

package duck

import (
	"fmt"
	"unsafe"

	"github.com/duckdb/duckdb-go/v2/mapping"
)

// rowsOf copies a result. Its values are nil, bool, int64, float64, string, []byte, or
// a []any of those.
func rowsOf(result *mapping.Result) (rows [][]any, err error) {
	for err == nil {
		chunk := mapping.FetchChunk(*result)
		if chunk.Ptr == nil {
			break
		}
		first, width := len(rows), mapping.DataChunkGetColumnCount(chunk)
		for range mapping.DataChunkGetSize(chunk) {
			rows = append(rows, make([]any, width))
		}
		for column := mapping.IdxT(0); column < width && err == nil; column++ {
			var value func(int) any
			value, err = reader(mapping.DataChunkGetVector(chunk, column))
			for i := first; i < len(rows) && err == nil; i++ {
				rows[i][column] = value(i - first)
			}
		}
		mapping.DestroyDataChunk(&chunk)
	}
	return rows, err
}

func at[T any](data unsafe.Pointer, i int) *T { return &unsafe.Slice((*T)(data), i+1)[i] }

func reader(vector mapping.Vector) (func(int) any, error) {
	typ := mapping.VectorGetColumnType(vector)
	defer mapping.DestroyLogicalType(&typ)
	data, validity := mapping.VectorGetData(vector), mapping.VectorGetValidity(vector)
	var value func(int) any
	switch id := mapping.GetTypeId(typ); id {
	case mapping.TypeSQLNull:
		value = func(int) any { return nil }
	case mapping.TypeBoolean:
		value = func(i int) any { return *at[bool](data, i) }
	case mapping.TypeInteger:
		value = func(i int) any { return int64(*at[int32](data, i)) }
	case mapping.TypeBigInt:
		value = func(i int) any { return *at[int64](data, i) }
	case mapping.TypeDouble:
		value = func(i int) any { return *at[float64](data, i) }
	case mapping.TypeVarchar:
		value = func(i int) any { return mapping.StringTData(at[mapping.StringT](data, i)) }
	case mapping.TypeBlob:
		value = func(i int) any { return []byte(mapping.StringTData(at[mapping.StringT](data, i))) }
	case mapping.TypeList:
		item, err := reader(mapping.ListVectorGetChild(vector))
		if err != nil {
			return nil, err
		}
		value = func(i int) any {
			offset, length := mapping.ListEntryMembers(at[mapping.ListEntry](data, i))
			items := make([]any, length)
			for j := range items {
				items[j] = item(int(offset) + j)
			}
			return items
		}
	default:
		return nil, &Error{"Conversion", fmt.Sprintf("a value of the type numbered %d must be cast to text", id), -1}
	}
	return func(i int) any {
		if validity != nil && !mapping.ValidityMaskValueIsValid(validity, mapping.IdxT(i)) {
			return nil
		}
		return value(i)
	}, nil
}

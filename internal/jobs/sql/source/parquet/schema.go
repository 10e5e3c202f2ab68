package parquet

import (
	"bytes"
	"errors"
	"fmt"
)

const (
	elementType, elementRepetition, elementName, elementChildren     = 1, 3, 4, 5
	elementConverted, elementScale, elementPrecision, elementLogical = 6, 7, 8, 10

	repeated = 2
	maxDepth = 200
)

// The physical types.
const typeInt32, typeInt64, typeFloat, typeDouble, typeBytes, typeFixed = 1, 2, 4, 5, 6, 7

// The annotations of old, and the members of the union that has replaced them.
const (
	convertedString, convertedDecimal, convertedDate, convertedMillis, convertedMicros = 0, 5, 6, 9, 10
	convertedUint8, convertedInt8, convertedInt64                                      = 11, 15, 18

	logicalString, logicalDecimal, logicalDate, logicalTimestamp, logicalInteger = 1, 5, 6, 8, 10
)

// A Column is one at the top of a file's schema.
type Column struct {
	Name string
	// Type is the one that DuckDB reads it as. It is empty for a nested column, and
	// for others whose statistics are of no use here.
	Type string

	elements     [][]byte // of the schema, encoded
	leaf, leaves int
	flat         bool // one value a row
	physical     int64
	unsigned     bool
	scale        int64 // a stored integer is 10^scale times the value
}

// Signature is the same for two columns only if they have one name and one type.
func (c *Column) Signature() string { return string(bytes.Join(c.elements, nil)) }

func (f *Footer) parseSchema(elements [][]byte) (leaves int, err error) {
	if len(elements) < 2 {
		return 0, errors.New("it has no columns")
	}
	next := 1
	var walk func(depth int) bool
	walk = func(depth int) bool {
		if next == len(elements) || depth > maxDepth {
			return false
		}
		children := decode(elements[next]).number(elementChildren)
		if next++; children <= 0 {
			leaves++
		}
		for ; children > 0; children-- {
			if !walk(depth + 1) {
				return false
			}
		}
		return true
	}
	f.root = decode(elements[0])
	for range f.root.number(elementChildren) {
		c, start := Column{leaf: leaves}, next
		if !walk(0) {
			return 0, errors.New("its schema is cut short, or nested too deeply")
		}
		c.elements, c.leaves = elements[start:next], leaves-c.leaf
		e := decode(elements[start])
		name, _ := e.binary(elementName)
		c.Name, c.physical = string(name), e.number(elementType)
		if c.flat = len(c.elements) == 1 && e.number(elementRepetition) != repeated; c.flat {
			c.classify(e)
		}
		f.Columns = append(f.Columns, c)
	}
	if next != len(elements) {
		return 0, errors.New("its schema has columns that belong to nothing")
	}
	return leaves, nil
}

// classify sets the type of a flat column, if its annotations leave no doubt.
func (c *Column) classify(e object) {
	converted, logical := e.number(elementConverted), e.child(elementLogical)
	is := func(member int16, from, to int64) bool {
		return converted >= from && converted <= to && (logical == nil || logical.has(member))
	}
	switch {
	case converted < 0 && logical == nil:
		c.Type = map[int64]string{typeInt32: "INTEGER", typeInt64: "BIGINT", typeFloat: "FLOAT", typeDouble: "DOUBLE", typeBytes: "BLOB", typeFixed: "BLOB"}[c.physical]
	case is(logicalString, convertedString, convertedString) && c.physical == typeBytes:
		c.Type = "VARCHAR"
	case is(logicalDate, convertedDate, convertedDate) && c.physical == typeInt32:
		c.Type = "DATE"
	case is(logicalInteger, convertedUint8, convertedInt64):
		name := [...]string{"TINYINT", "SMALLINT", "INTEGER", "BIGINT"}[(converted-convertedUint8)%4]
		if name == "BIGINT" && c.physical != typeInt64 || name != "BIGINT" && c.physical != typeInt32 {
			return
		}
		if c.Type, c.unsigned = name, converted < convertedInt8; c.unsigned {
			c.Type = "U" + name
		}
	case is(logicalDecimal, convertedDecimal, convertedDecimal):
		precision, scale := e.number(elementPrecision), e.number(elementScale)
		if scale >= 0 && scale <= precision && precision <= 38 && c.physical != typeFloat && c.physical != typeDouble {
			c.Type, c.scale = fmt.Sprintf("DECIMAL(%d,%d)", precision, scale), scale
		}
	case is(logicalTimestamp, convertedMillis, convertedMicros) && logical == nil && c.physical == typeInt64:
		c.Type, c.scale = "TIMESTAMP", 3*(converted-convertedMillis+1)
	case logical.has(logicalTimestamp) && c.physical == typeInt64:
		const adjusted, unit, nanos = 1, 2, 3
		timestamp := logical.child(logicalTimestamp)
		units := timestamp.child(unit)
		if len(units) != 1 || units[0].id < 1 || units[0].id > nanos {
			return
		}
		names := [...]string{"TIMESTAMP", "TIMESTAMP", "TIMESTAMP_NS"}
		if timestamp.flag(adjusted) {
			names = [...]string{"TIMESTAMP WITH TIME ZONE", "TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"}
		}
		c.Type, c.scale = names[units[0].id-1], 3*int64(units[0].id)
	}
}

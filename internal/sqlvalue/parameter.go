package sqlvalue

import (
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"io/fs"
	"math/big"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// Parameters returns Go's values as those of a script's parameters.
func Parameters(values map[string]any) (map[string]*wire.Parameter, error) {
	parameters := make(map[string]*wire.Parameter, len(values))
	for name, value := range values {
		p, err := parameter(value, 0)
		if err == nil && !utf8.ValidString(p.GetText()) {
			err = fmt.Errorf("%.40q is not UTF-8; pass bytes as []byte", p.GetText())
		}
		if err != nil {
			return nil, fault.Newf(fs.ErrInvalid, "parameter %q: %v", name, err)
		}
		parameters[wire.Text(name)] = p
	}
	return parameters, nil
}

// maxDepth stops a value that holds itself.
const maxDepth = 32

func typed(typ, text string) (*wire.Parameter, error) {
	return &wire.Parameter{Text: &text, Type: typ}, nil
}

func parameter(value any, depth int) (*wire.Parameter, error) {
	r := reflect.ValueOf(value)
	if value == nil || r.Kind() == reflect.Pointer && r.IsNil() {
		return new(wire.Parameter), nil
	}
	if depth++; depth > maxDepth {
		return nil, fmt.Errorf("it is nested more than %d deep", maxDepth)
	}
	switch v := value.(type) {
	case driver.Valuer:
		plain, err := v.Value()
		if err != nil {
			return nil, err
		}
		return parameter(plain, depth)
	case time.Time:
		return typed("TIMESTAMPTZ", v.UTC().Format("2006-01-02 15:04:05.999999-07"))
	case time.Duration:
		return typed("INTERVAL", fmt.Sprint(v.Microseconds(), " microseconds"))
	case json.RawMessage:
		return typed("JSON", string(v))
	case *big.Int:
		return integer(v)
	}
	switch kind := r.Kind(); {
	case kind == reflect.Pointer:
		return parameter(r.Elem().Interface(), depth)
	case kind == reflect.String:
		return typed("", r.String())
	case kind == reflect.Bool:
		return typed("BOOLEAN", strconv.FormatBool(r.Bool()))
	case r.CanInt():
		return integer(big.NewInt(r.Int()))
	case r.CanUint():
		return integer(new(big.Int).SetUint64(r.Uint()))
	case kind == reflect.Float32:
		return typed("FLOAT", strconv.FormatFloat(r.Float(), 'g', -1, 32))
	case kind == reflect.Float64:
		return typed("DOUBLE", strconv.FormatFloat(r.Float(), 'g', -1, 64))
	case kind == reflect.Slice && r.Type().Elem().Kind() == reflect.Uint8:
		return blob(r.Bytes())
	case kind == reflect.Slice:
		return list(r, depth)
	}
	return nil, fmt.Errorf("SQL has no value for a %T; pass a string, and cast it in the script", value)
}

// integers are the types of whole numbers, by width.
var integers = []string{"INTEGER", "BIGINT", "HUGEINT", "BIGNUM"}

// integer gives n the type that it would have if it were written out, since DuckDB does
// not narrow a BIGINT for the many functions that take an INTEGER.
func integer(n *big.Int) (*wire.Parameter, error) {
	i := 0
	for i < len(integers)-1 && n.BitLen() >= 32<<i {
		i++
	}
	return typed(integers[i], n.String())
}

func blob(data []byte) (*wire.Parameter, error) {
	if data == nil {
		return &wire.Parameter{Type: "BLOB"}, nil
	}
	var text []byte
	for _, b := range data {
		text = fmt.Appendf(text, `\x%02X`, b)
	}
	return typed("BLOB", string(text))
}

var inList = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func list(r reflect.Value, depth int) (*wire.Parameter, error) {
	var typ string
	items := make([]string, r.Len())
	for i := range max(len(items), 1) {
		item := reflect.Zero(r.Type().Elem()) // whose type an empty list takes
		if len(items) > 0 {
			item = r.Index(i)
		}
		p, err := parameter(item.Interface(), depth)
		if err != nil {
			return nil, err
		}
		if p.Text != nil && p.Type == "" {
			p.Type = "VARCHAR"
		}
		had, has := slices.Index(integers, typ), slices.Index(integers, p.Type)
		switch {
		case strings.HasSuffix(p.Type, "]"):
			return nil, fmt.Errorf("a %v is a list of lists; pass it as JSON, and cast it in the script", r.Type())
		case had >= 0 && has >= 0:
			typ = integers[max(had, has)]
		case typ == "":
			typ = p.Type
		case p.Type != "" && p.Type != typ:
			return nil, fmt.Errorf("a list cannot hold both %s and %s", typ, p.Type)
		}
		if len(items) > 0 {
			if items[i] = "NULL"; p.Text != nil {
				items[i] = `"` + inList.Replace(*p.Text) + `"`
			}
		}
	}
	if typ == "" {
		typ = "VARCHAR"
	}
	return typed(typ+"[]", "["+strings.Join(items, ", ")+"]")
}

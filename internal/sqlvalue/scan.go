package sqlvalue

import (
	"bytes"
	"database/sql"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// Scan stores v in what dest points to.
func (v Value) Scan(dest any) (err error) {
	pointer := reflect.ValueOf(dest)
	if pointer.Kind() != reflect.Pointer || pointer.IsNil() {
		return fmt.Errorf("the destination, of type %T, is nil or no pointer", dest)
	}
	switch d := dest.(type) {
	case *json.RawMessage:
		*d = v.JSON()
		return nil
	case *sql.NullString: // which would otherwise get Go's text for numbers and times
		*d = sql.NullString{String: v.Text, Valid: !v.Null}
		return nil
	case sql.Scanner:
		return d.Scan(v.driverValue())
	}
	to := pointer.Elem()
	switch kind := to.Kind(); {
	case v.Null && (kind == reflect.Pointer || kind == reflect.Interface || kind == reflect.Slice || kind == reflect.Map):
		to.SetZero()
	case v.Null:
		return fmt.Errorf("%v cannot hold NULL; scan into a pointer or a sql.Null", to.Type())
	case kind == reflect.Pointer:
		to.Set(reflect.New(to.Type().Elem()))
		return v.Scan(to.Interface())
	default:
		err = v.convert(dest, to)
	}
	if number, ok := errors.AsType[*strconv.NumError](err); ok {
		err = number.Err
	}
	if err != nil {
		return fmt.Errorf("%v cannot hold %.60q: %w", to.Type(), v.Text, err)
	}
	return nil
}

func (v Value) convert(dest any, to reflect.Value) (err error) {
	switch d := dest.(type) {
	case *any:
		*d, err = v.natural()
	case *time.Time:
		*d, err = parseTime(v.Text)
	case *time.Duration:
		*d, err = parseInterval(v.Text)
	case *big.Int:
		if _, ok := d.SetString(v.whole(), 10); !ok {
			err = strconv.ErrSyntax
		}
	case encoding.TextUnmarshaler:
		err = d.UnmarshalText([]byte(v.Text))
	default:
		err = v.convertByKind(to)
	}
	return err
}

func (v Value) convertByKind(to reflect.Value) error {
	switch {
	case to.Kind() == reflect.String:
		to.SetString(v.Text)
	case to.Kind() == reflect.Slice && to.Type().Elem().Kind() == reflect.Uint8:
		to.SetBytes(v.bytes())
	case to.Kind() == reflect.Bool:
		b, err := strconv.ParseBool(v.Text)
		to.SetBool(b)
		return err
	case to.CanInt():
		n, err := strconv.ParseInt(v.whole(), 10, to.Type().Bits())
		to.SetInt(n)
		return err
	case to.CanUint():
		n, err := strconv.ParseUint(v.whole(), 10, to.Type().Bits())
		to.SetUint(n)
		return err
	case to.CanFloat():
		f, err := v.float(to.Type().Bits())
		to.SetFloat(f)
		return err
	case v.Kind == Nested, v.Kind == JSON:
		to.SetZero() // or a map would keep the last row's keys
		return v.decode(to.Addr().Interface())
	default:
		return errors.New("only nested values and JSON go into such a type")
	}
	return nil
}

// whole returns the text without any fraction that is zero.
func (v Value) whole() string {
	if v.Kind == Decimal || v.Kind == Float {
		if digits, fraction, _ := strings.Cut(string(v.JSON()), "."); strings.Trim(fraction, "0") == "" {
			return digits
		}
	}
	return v.Text
}

func (v Value) float(bits int) (float64, error) {
	if v.Text == "-nan" {
		v.Text = "nan"
	}
	return strconv.ParseFloat(v.Text, bits)
}

func (v Value) bytes() []byte {
	switch v.Kind {
	case Nested:
		return v.JSON()
	case Blob: // in whose text a quote or backslash is always written \xNN
		if s, err := strconv.Unquote(`"` + v.Text + `"`); err == nil {
			return []byte(s)
		}
	}
	return []byte(v.Text)
}

func (v Value) decode(into any) error {
	d := json.NewDecoder(bytes.NewReader(v.JSON()))
	d.UseNumber()
	return d.Decode(into)
}

// natural returns v in the Go type that is nearest to its own and loses nothing.
func (v Value) natural() (value any, err error) {
	switch v.Kind {
	case BigInteger:
		n := new(big.Int)
		return n, n.UnmarshalText([]byte(v.Text))
	case Nested, JSON:
		err = v.decode(&value)
		return value, err
	}
	return v.driverValue(), nil
}

// driverValue returns v in one of the types that a sql.Scanner expects, which is string
// if no other can hold it.
func (v Value) driverValue() (value any) {
	var err error
	switch {
	case v.Null:
		return nil
	case v.Kind == Bool:
		value, err = strconv.ParseBool(v.Text)
	case v.Kind == Integer, v.Kind == BigInteger:
		value, err = strconv.ParseInt(v.Text, 10, 64)
	case v.Kind == Float:
		value, err = v.float(64)
	case v.Kind == Time:
		value, err = parseTime(v.Text)
	case v.Kind == Blob, v.Kind == Nested, v.Kind == JSON:
		return v.bytes()
	}
	if value == nil || err != nil {
		return v.Text
	}
	return value
}

package journal

import (
	"fmt"
	"iter"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// A View reads one consistent state.
//
// Its methods return no errors. After a failed read it appears empty, and the
// Journal.View or Journal.Update that made it returns the failure whatever its
// function returned. So act on what was read only after that call succeeds.
type View struct {
	r   pebble.Reader
	err error
}

func (v *View) fail(err error) {
	if v.err == nil && err != nil {
		v.err = fmt.Errorf("server's state: %w", err)
	}
}

// Get decodes the value under key into m, and reports whether there is one.
func (v *View) Get(key record.Key, m proto.Message) bool {
	if v.err != nil {
		return false
	}
	value, closer, err := v.r.Get(key)
	if err == pebble.ErrNotFound { //nolint:errorlint // never wrapped, and this path is hot
		return false
	} else if err != nil {
		v.fail(err)
		return false
	}
	v.fail(proto.Unmarshal(value, m))
	v.fail(closer.Close())
	return v.err == nil
}

// Has reports whether key has a value.
func (v *View) Has(key record.Key) bool { return v.Get(key, &record.Mark{}) }

// Number returns the record.Number under key, or 0.
func (v *View) Number(key record.Key) uint64 {
	var n record.Number
	v.Get(key, &n)
	return n.Value
}

// A Message is a pointer to the record type T.
type Message[T any] interface {
	*T
	proto.Message
}

// Scan yields, in order, the records whose keys start with prefix. A key is
// valid only until the next step.
func Scan[T any, M Message[T]](v *View, prefix record.Key) iter.Seq2[record.Key, M] {
	return Range[T, M](v, prefix, prefix.End())
}

// Range is Scan for the keys from lo up to, but not including, hi.
func Range[T any, M Message[T]](v *View, lo, hi record.Key) iter.Seq2[record.Key, M] {
	return walk[T, M](v, lo, hi, (*pebble.Iterator).First, (*pebble.Iterator).Next)
}

// Backward is Range in reverse.
func Backward[T any, M Message[T]](v *View, lo, hi record.Key) iter.Seq2[record.Key, M] {
	return walk[T, M](v, lo, hi, (*pebble.Iterator).Last, (*pebble.Iterator).Prev)
}

func walk[T any, M Message[T]](v *View, lo, hi record.Key, first, next func(*pebble.Iterator) bool) iter.Seq2[record.Key, M] {
	return func(yield func(record.Key, M) bool) {
		it, err := v.r.NewIter(&pebble.IterOptions{LowerBound: lo, UpperBound: hi})
		if err != nil {
			v.fail(err)
			return
		}
		defer func() { v.fail(it.Close()) }()
		for ok := first(it); ok; ok = next(it) {
			value, err := it.ValueAndErr()
			v.fail(err)
			m := M(new(T))
			v.fail(proto.Unmarshal(value, m))
			if v.err != nil || !yield(it.Key(), m) {
				return
			}
		}
	}
}

// A Tx is a View that can also write. It sees its own writes, though not from
// a scan that began before them.
type Tx struct {
	*View
	batch *pebble.Batch
	edits []*record.Edit
	size  int
	hooks []func()
}

// Put sets key to m.
func (tx *Tx) Put(key record.Key, m proto.Message) {
	value, err := proto.Marshal(m)
	tx.fail(err)
	tx.edit(record.Edit_SET, key, value)
}

// Delete removes key.
func (tx *Tx) Delete(key record.Key) { tx.edit(record.Edit_DELETE, key, nil) }

// DeleteRange removes the keys from lo up to, but not including, hi.
func (tx *Tx) DeleteRange(lo, hi record.Key) { tx.edit(record.Edit_DELETE_RANGE, lo, hi) }

// Next raises the named counter and returns it. The first value is 1.
func (tx *Tx) Next(counter string) uint64 {
	key := record.Counters.Str(counter)
	n := tx.Number(key) + 1
	tx.Put(key, &record.Number{Value: n})
	return n
}

// OnCommit runs f once the transaction is durable and visible, and before
// Update returns. All writes wait for f, so it must not block.
func (tx *Tx) OnCommit(f func()) { tx.hooks = append(tx.hooks, f) }

func (tx *Tx) edit(op record.Edit_Op, key record.Key, value []byte) {
	e := &record.Edit{Op: op, Key: append([]byte(nil), key...), Value: value}
	tx.edits = append(tx.edits, e)
	tx.size += len(key) + len(value)
	tx.fail(stage(tx.batch, e))
}

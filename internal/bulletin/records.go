package bulletin

import (
	"bytes"
	"iter"

	"github.com/fallow/fallow/internal/journal"
	"github.com/fallow/fallow/internal/record"
)

// records yields the keys and values of the tables, from one key up to another.
func records(v *journal.View, from, until record.Key) iter.Seq2[record.Key, []byte] {
	return func(yield func(record.Key, []byte) bool) {
		for _, table := range tables {
			lo, hi := max(string(table), string(from)), min(string(table.End()), string(until))
			if lo >= hi {
				continue
			}
			for key, m := range journal.Range[record.Mark](v, record.Key(lo), record.Key(hi)) {
				if !yield(bytes.Clone(key), valueOf(m)) {
					return
				}
			}
		}
	}
}

// valueAt returns nil if there is no record.
func valueAt(v *journal.View, key record.Key) []byte {
	if m := new(record.Mark); v.Get(key, m) {
		return valueOf(m)
	}
	return nil
}

// valueOf returns the bytes of any record that has been read as a Mark, which knows no fields.
func valueOf(m *record.Mark) []byte { return append([]byte{}, m.ProtoReflect().GetUnknown()...) }

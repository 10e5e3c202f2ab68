package text

import (
	"bytes"
	"encoding/json"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/jobs/input"
)

func open(t *testing.T, content string) *Scanner {
	s, err := File{File: input.File{ReaderAt: strings.NewReader(content), Path: "t", Size: int64(len(content))}, MaxRecord: 1 << 20}.Open(t.Context())
	if err != nil {
		t.Skip(err)
	}
	t.Cleanup(s.Close)
	return s
}

// A task that starts anywhere must agree with one that has read from the start.
func FuzzAdvance(f *testing.F) {
	f.Add("a,b\n1,\"\n2,\"\"\n\"\n#,\"\n5\",x\r\n", uint16(8), false)
	f.Add("\"\\\"\n\",1\n\n", uint16(3), true)
	f.Fuzz(func(t *testing.T, content string, at uint16, backslash bool) {
		from, to := open(t, content), open(t, content)
		from.Syntax = Syntax{Delimiter: []byte(","), Quote: '"', Escape: '"', Comment: '#'}
		if backslash {
			from.Syntax.Escape = '\\'
		}
		to.Syntax = from.Syntax
		floor, offset := from.Offset(), int64(at)%int64(len(content)+1)
		for from.Offset() < offset {
			record, err := from.Next()
			if err != nil {
				return
			}
			if len(from.Syntax.Fields(record)) == 0 {
				t.Fatalf("%q has no field", record)
			}
		}
		if from.Whole() {
			return
		}
		if err := to.Advance(offset, floor); err != nil || to.Offset() != from.Offset() {
			t.Fatalf("from %d it went to %d (%v), want %d", offset, to.Offset(), err, from.Offset())
		}
	})
}

func FuzzCopyValues(f *testing.F) {
	f.Add(` [{"a":"]\","}, [1,2], 3] `, uint8(1))
	f.Fuzz(func(t *testing.T, content string, n uint8) {
		var sample bytes.Buffer
		_, err := open(t, content).CopyValues(&sample, int64(n)+1)
		var all, got []json.RawMessage
		if json.Unmarshal([]byte(content), &all) != nil || all == nil {
			return
		}
		if err := errors.Join(err, json.Unmarshal(sample.Bytes(), &got)); err != nil || !reflect.DeepEqual(got, all[:min(len(all), int(n)+1)]) {
			t.Fatalf("the first %d of %q are %q (%v)", int(n)+1, content, &sample, err)
		}
	})
}

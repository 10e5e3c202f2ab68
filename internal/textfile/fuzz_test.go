package textfile

import (
	"bytes"
	"encoding/binary"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
)

func FuzzEncodings(f *testing.F) {
	f.Add("time,cpu\r\n1,\U0001F600", true)
	f.Fuzz(func(t *testing.T, text string, bigEndian bool) {
		var order binary.AppendByteOrder = binary.LittleEndian
		if bigEndian {
			order = binary.BigEndian
		}
		want := []rune("\uFEFF" + text)
		var wide []byte
		for _, unit := range utf16.Encode(want) {
			wide = order.AppendUint16(wide, unit)
		}
		for _, file := range [][]byte{wide, []byte(string(want))} {
			if got, err := io.ReadAll(NewReader(iotest.OneByteReader(bytes.NewReader(file)))); err != nil || string(got) != string(want[1:]) {
				t.Fatalf("%q gave %q and error %v", file, got, err)
			}
		}
	})
}

func FuzzReadTable(f *testing.F) {
	f.Add("# note\nNode;Time (s)\r\n\"a\nb\";1\nc")
	f.Add("node\ttime\n")
	f.Fuzz(func(t *testing.T, text string) {
		header, rows, err := ReadTable(strings.NewReader(text), "f", []Column{{Names: []string{"node"}}, {Names: []string{"time"}, Optional: true}})
		if err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Fatalf("error %q names no file", err)
		}
		line := header.Line
		for _, row := range rows {
			if row.Line <= line || len(row.Cells) != 2 || strings.ContainsAny(row.Cells[0], "\r\n\x00") {
				t.Fatalf("after line %d came %#v", line, row)
			}
			line = row.Line
		}
	})
}

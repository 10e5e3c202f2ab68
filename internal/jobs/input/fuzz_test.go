package input

import (
	"slices"
	"strings"
	"testing"
)

func FuzzCuts(f *testing.F) {
	f.Add([]byte("\xef\xbb\xbfa\r\n\r\r\nb"), uint16(2), uint16(5), true)
	f.Add([]byte("\n\nab\n"), uint16(1), uint16(1), false)
	f.Fuzz(func(t *testing.T, data []byte, a, b uint16, text bool) {
		r, want := &Reader{Format: Format{Kind: Lines}}, string(data)
		if want != "" && !strings.HasSuffix(want, "\n") {
			want += "\n"
		}
		if text {
			r.Format.Kind, want = Text, strings.ReplaceAll(strings.TrimPrefix(want, "\uFEFF"), "\r\n", "\n")
		}
		size := int64(len(data))
		cuts := []int64{0, int64(a) % (size + 1), int64(b) % (size + 1), size}
		slices.Sort(cuts)
		var got strings.Builder
		for i := range 3 {
			if err := r.Copy(&got, fileOf("f", data), cuts[i], cuts[i+1]); err != nil {
				t.Fatal(err)
			}
		}
		if got.String() != want {
			t.Fatalf("cuts at %v gave %q, want %q", cuts, &got, want)
		}
	})
}

package parquet

import (
	"errors"
	"io/fs"
	"testing"
)

func FuzzFooter(f *testing.F) {
	for _, physical := range []int64{typeInt32, typeFloat, typeBytes, typeFixed} {
		file := build([]field{number(elementType, physical), number(elementConverted, convertedDecimal), number(elementScale, 1), number(elementPrecision, 2)}, []field{text(statsMax, "1234"), text(statsMin, "1233")})
		f.Add(file[len(Magic+"aaaabbbb") : len(file)-trailerSize])
	}
	f.Fuzz(func(t *testing.T, footer []byte) {
		whole, err := read(frame("aaaabbbb", footer))
		for g := 0; err == nil && g < len(whole.Groups); g++ {
			for c := 0; err == nil && whole.Groups[g].Rows > 0 && c < len(whole.Columns); c++ {
				if _, err = whole.MayHold(g, c, nil, nil); err != nil {
					break
				}
				var rewritten []byte
				var end int64
				if rewritten, _, end, err = whole.rewrite([]int{g}, []int{c}); err != nil {
					break
				}
				part, err := parseFooter(rewritten, end)
				if err == nil && (part.Rows() != whole.Groups[g].Rows || len(part.Columns) != 1 || part.Columns[0].Name != whole.Columns[c].Name) {
					t.Fatalf("group %d and column %d of %+v became %+v", g, c, whole, part)
				}
			}
		}
		if err != nil && !errors.Is(err, fs.ErrInvalid) {
			t.Fatalf("error %v does not blame the file", err)
		}
	})
}

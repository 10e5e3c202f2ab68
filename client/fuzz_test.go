package client_test

import (
	"testing"

	"github.com/fallow/fallow/client"
)

func FuzzParseCoding(f *testing.F) {
	for _, s := range []string{"6+3", "replicas", "0+0", "255+1", "01+00"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		c, err := client.ParseCoding(s)
		if err != nil {
			return
		}
		if back, err := client.ParseCoding(c.String()); err != nil || back != c || c.Data+c.Parity > 256 {
			t.Fatalf("%q gave %v, read back as %v and error %v", s, c, back, err)
		}
	})
}

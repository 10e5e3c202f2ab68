package auth

import (
	"reflect"
	"slices"
	"testing"
)

func FuzzCredential(f *testing.F) {
	a, err := NewAuthority()
	if err != nil {
		f.Fatal(err)
	}
	c, err := a.Issue(Identity{Role: Job, Name: "etl", Groups: []string{"web"}, Job: 7}, "127.0.0.1:7700")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(c.Marshal())
	f.Add(a.Marshal())
	f.Add([]byte(`{"format": 2, "servers": 1}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		if a, err := ParseAuthority(text); err == nil {
			if back, err := ParseAuthority(a.Marshal()); err != nil || back.Cluster() != a.Cluster() {
				t.Fatalf("an authority does not read back: %v", err)
			}
		}
		if c, err := Parse(text); err == nil {
			if back, err := Parse(c.Marshal()); err != nil || !reflect.DeepEqual(back.Identity, c.Identity) || back.Cluster() != c.Cluster() || !slices.Equal(back.Servers(), c.Servers()) {
				t.Fatalf("the credential of %+v does not read back: %v", c.Identity, err)
			}
		}
	})
}

package auth

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"
)

func newAuthority(t *testing.T) *Authority {
	a, err := NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func issue(t *testing.T, a *Authority, id Identity) *Credential {
	c, err := a.Issue(id, "127.0.0.1:7700")
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestCredentialKeepsItsIdentity(t *testing.T) {
	a := newAuthority(t)
	for _, id := range []Identity{{Role: User, Name: "admin"}, {Role: Agent, Name: "web-1", Serial: 7, Edition: 1 << 63}, {Role: Job, Name: "etl@corp", Job: 12}} {
		c, err := Parse(issue(t, a, id).Marshal())
		if err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(c.Identity, id) || c.Cluster() != a.Cluster() {
			t.Errorf("%+v of cluster %s came back as %+v of %s", id, a.Cluster(), c.Identity, c.Cluster())
		}
	}
}

func TestBadCredentialFiles(t *testing.T) {
	a := newAuthority(t)
	good, other := issue(t, a, Admin), issue(t, a, Admin)
	edited := func(edit func(*credentialFile)) string {
		f := good.file
		edit(&f)
		data, err := json.Marshal(f)
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	for _, c := range [][2]string{
		{"", "not a credential file"},
		{string(good.Marshal()[:100]), "not a credential file"},
		{edited(func(f *credentialFile) { f.Format++ }), "newer release"},
		{`{"servers": {"main": []}, "format": 2}`, "newer release"},
		{edited(func(f *credentialFile) { f.Servers = nil }), "no servers"},
		{edited(func(f *credentialFile) { f.Authority = "" }), "no authority"},
		{edited(func(f *credentialFile) { f.Key = other.file.Key }), "damaged"},
	} {
		if _, err := Parse([]byte(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("got error %v, want %q", err, c[1])
		}
	}
}

func TestTokenKeyBelongsToOneDisk(t *testing.T) {
	a := newAuthority(t)
	restarted, err := ParseAuthority(a.Marshal())
	if err != nil {
		t.Fatal(err)
	}
	key := a.TokenKey("n1", "disk")
	if !bytes.Equal(key, restarted.TokenKey("n1", "disk")) {
		t.Error("the key changes with a restart")
	}
	for i, other := range [][]byte{a.TokenKey("n2", "disk"), a.TokenKey("n1", "new"), a.TokenKey("n", "1disk"), newAuthority(t).TokenKey("n1", "disk")} {
		if bytes.Equal(key, other) {
			t.Errorf("key %d is the same", i)
		}
	}
}

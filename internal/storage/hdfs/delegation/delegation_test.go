package delegation

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
)

var etl = auth.Identity{Role: auth.User, Name: "etl", Serial: 1797823800123}

func newAuthority(t testing.TB) *auth.Authority {
	a, err := auth.NewAuthority()
	if err != nil {
		t.Fatal(err)
	}
	return a
}

func TestAnyHolderOfTheAuthorityLearnsWhoATokenIs(t *testing.T) {
	authority, until := newAuthority(t), time.Now().Add(time.Hour).Truncate(time.Millisecond)
	copied, err := auth.ParseAuthority(authority.Marshal())
	if err != nil {
		t.Fatal(err)
	}
	for _, who := range []auth.Identity{
		etl, {Role: auth.User, Name: "admin", Edition: math.MaxUint64}, {Role: auth.Claimed, Name: strings.Repeat("n", 253)}, {Role: auth.Job, Name: "etl", Job: 7},
	} {
		withRights := who
		withRights.Admin, withRights.Groups = true, []string{"ops"} // which are looked up at each call
		token, err := ParseURL(NewKeeper(authority).Mint(withRights, until).URL())
		if err != nil {
			t.Fatal(err)
		}
		if got, end, err := NewKeeper(copied).Verify(token); err != nil || !reflect.DeepEqual(got, who) || !end.Equal(until) {
			t.Errorf("got %+v until %v (%v), want %+v until %v", got, end, err, who, until)
		}
	}
}

func TestRefusalsSayWhatIsWrong(t *testing.T) {
	k, later := NewKeeper(newAuthority(t)), time.Now().Add(time.Hour)
	good := k.Mint(etl, later)
	ours := bytes.Index(good.Identifier, []byte(k.cluster)) - 2
	for want, token := range map[string]Token{
		"the token of etl expired at":       k.Mint(etl, time.Now().Add(-time.Second)),
		"foreign: it is from cluster":       NewKeeper(newAuthority(t)).Mint(etl, later),
		"foreign: it is from HDFS":          {good.Identifier[:ours], good.Password},
		"foreign: it has format 2":          {append(slices.Clone(good.Identifier[:ours]), 2), good.Password},
		"bad: its password does not match":  {bytes.Replace(good.Identifier, []byte("etl"), []byte("web"), 1), good.Password},
		"its password does not match; get":  {good.Identifier, nil},
		"bad: it is cut short, or no token": {},
	} {
		if who, _, err := k.Verify(token); !errors.Is(err, fault.ErrUnauthenticated) || !strings.Contains(err.Error(), want) || who.Name != "" {
			t.Errorf("got %q and error %v, want %q", who.Name, err, want)
		}
	}
	for i := range good.Identifier {
		changed := slices.Clone(good.Identifier)
		changed[i]++
		if _, _, err := k.Verify(Token{changed, good.Password}); err == nil {
			t.Errorf("byte %d of the identifier is not signed", i)
		}
	}
	for _, s := range []string{"", "not base 64", good.URL()[:40], good.URL() + "AAAA"} {
		if _, err := ParseURL(s); !errors.Is(err, fault.ErrUnauthenticated) {
			t.Errorf("%q gives the error %v", s, err)
		}
	}
}

// The bytes and the strings here are what Hadoop 3.4.3 writes.
func TestFormsAreHadoops(t *testing.T) {
	for n, want := range map[int64]string{
		0: "00", 127: "7f", 128: "8f80", 256: "8e0100", -112: "90", -113: "8770", -257: "860100",
		math.MaxInt64: "887fffffffffffffff", math.MinInt64: "807fffffffffffffff",
	} {
		var w writer
		w.number(n)
		if r := (reader{rest: w}); hex.EncodeToString(w) != want || r.number() != n || !r.done() {
			t.Errorf("%d is written as %x, want %s, or is not read back", n, w, want)
		}
	}
	token := Token{[]byte{0xfb, 0xff}, []byte("pw")}
	if got, want := token.URL(), "Avv_AnB3EldFQkhERlMgZGVsZWdhdGlvbgA"; got != want {
		t.Errorf("the URL form is %s, want %s", got, want)
	}
	const file = "HDTS\x00\x01\x03a:1\x02\xfb\xff\x02pw\x15HDFS_DELEGATION_TOKEN\x03a:1\x00"
	if got := token.File([]Label{{HDFS, "a:1"}}); string(got) != file {
		t.Errorf("the file is %q, want %q", got, file)
	}
}

func FuzzToken(f *testing.F) {
	k := &Keeper{"cluster", []byte("key")}
	identifier := claim{etl, k.cluster, time.Unix(1, 0), time.Unix(1<<40, 0)}.marshal()
	f.Add(Token{identifier, k.password(identifier)}.URL(), identifier)
	f.Fuzz(func(t *testing.T, url string, other []byte) {
		if c, err := parseClaim(other); err == nil {
			if again, err := parseClaim(c.marshal()); err != nil || !reflect.DeepEqual(again, c) {
				t.Errorf("%+v is read back as %+v (%v)", c, again, err)
			}
		}
		token, err := ParseURL(url)
		if err == nil {
			_, _, err = k.Verify(token)
		}
		if genuine := bytes.Equal(token.Identifier, identifier); err == nil && !genuine || err != nil && !errors.Is(err, fault.ErrUnauthenticated) {
			t.Errorf("%q gives the error %v", url, err)
		}
	})
}

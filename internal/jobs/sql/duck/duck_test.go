package duck

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func open(t *testing.T) (*DB, *Session, string) {
	dir := t.TempDir()
	db, err := Open(t.Context(), Config{Dir: dir, Memory: 64 << 20, Threads: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(db.Close)
	return db, session(t, db), dir
}

func session(t *testing.T, db *DB) *Session {
	s, err := db.Session(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestNothingIsInReachButTheFolder(t *testing.T) {
	_, s, dir := open(t)
	outside := filepath.Join(t.TempDir(), "secret.csv")
	if err := os.WriteFile(outside, []byte("a\n1\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if err := s.Exec(t.Context(), "COPY (SELECT 1) TO "+Literal(dir+"/it's.csv"), "FROM "+Literal(dir+"/it's.csv")); err != nil {
		t.Fatal(err)
	}
	around, _ := filepath.Rel(dir, outside)
	for _, statement := range []string{
		"FROM " + Literal(outside), "FROM read_text(" + Literal(dir+"/"+around) + ")", "COPY (SELECT 1) TO " + Literal(outside+"2"),
		"ATTACH " + Literal(outside+".db"), "SET threads = 8", "SET memory_limit = '9GB'", "SET enable_external_access = true", "SELECT 1; SELECT 2",
	} {
		if err := s.Exec(t.Context(), statement); err == nil {
			t.Errorf("%s was allowed", statement)
		}
	}
}

func TestSettingsEndWithTheirSession(t *testing.T) {
	db, s, _ := open(t)
	values := map[string]string{
		"timezone": "Asia/Tokyo", "calendar": "japanese", "default_order": "desc", "default_null_order": "nulls_first",
		"integer_division": "true", "ieee_floating_point_ops": "false",
	}
	for _, name := range Settings {
		show := func(s *Session) any {
			rows, err := s.Query(t.Context(), "SELECT current_setting("+Literal(name)+")::VARCHAR")
			if err != nil {
				t.Fatal(err)
			}
			return rows[0][0]
		}
		before := show(s)
		if err := s.Exec(t.Context(), "SET SESSION "+name+" = "+Literal(values[name])); err != nil {
			t.Error(err)
		}
		if here, other := show(s), show(session(t, db)); here == before || other != before {
			t.Errorf("%s was %v, and is %v here and %v in a new session", name, before, here, other)
		}
	}
}

func TestErrorsHaveTheirPosition(t *testing.T) {
	_, s, _ := open(t)
	for query, want := range map[string]Error{
		"SELECT 'é', nope FROM range(3)": {"Binder", "nope", 13},
		"SELECT FROM FROM":               {"Parser", "syntax error", 12},
	} {
		_, err := s.Describe(t.Context(), query)
		if got, ok := errors.AsType[*Error](err); !ok || got.Kind != want.Kind || got.Offset != want.Offset || !strings.Contains(got.Message, want.Message) {
			t.Errorf("%s: got %#v, want %v at %d", query, err, &want, want.Offset)
		}
	}
}

func TestTimeZoneGoesBackToUTC(t *testing.T) {
	_, s, _ := open(t)
	if err := errors.Join(s.Apply(t.Context(), map[string]string{"timezone": "Asia/Tokyo"}), s.Apply(t.Context(), nil)); err != nil {
		t.Fatal(err)
	}
	if rows, err := s.Query(t.Context(), "SELECT current_setting('TimeZone')"); err != nil || rows[0][0] != "UTC" {
		t.Errorf("the time zone is %v, %v; want UTC", rows, err)
	}
}

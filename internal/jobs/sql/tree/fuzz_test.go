package tree

import (
	"testing"

	"github.com/fallow/fallow/internal/jobs/sql/duck"
)

// FuzzMentions mutates the query, since its tree always comes from DuckDB.
func FuzzMentions(f *testing.F) {
	db, err := duck.Open(f.Context(), duck.Config{Dir: f.TempDir(), Memory: 256 << 20, Threads: 1})
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(db.Close)
	session, err := db.Session(f.Context())
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(session.Close)

	f.Add(`SELECT 'é' FROM a.b x JOIN '/f/*.csv' USING (k), read_csv('/g', header = true) WHERE k IN (FROM "c""d")`)
	f.Add(`WITH RECURSIVE r AS (FROM t UNION ALL FROM r) FROM r, LATERAL range(1) PIVOT (sum(a) FOR b IN (1)) AS p(q)`)
	f.Add(`DESCRIBE t`)
	f.Fuzz(func(t *testing.T, sql string) {
		rows, err := session.Query(t.Context(), "SELECT CAST(json_serialize_sql("+duck.Literal(sql)+", skip_null := true, skip_empty := true) AS VARCHAR)")
		if err != nil {
			t.Skip(err)
		}
		found, _ := Mentions([]byte(rows[0][0].(string)))
		for _, m := range found {
			if madeUp := m.Start == -1 && m.End == -1; !madeUp && (m.Start < 0 || m.Start > m.End || m.End > len(sql)) {
				t.Errorf("%+v lies outside the %d bytes of the query", m, len(sql))
			}
		}
	})
}

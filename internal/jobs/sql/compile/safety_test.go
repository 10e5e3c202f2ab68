package compile_test

import (
	"io/fs"
	"testing"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/daemon"
	"github.com/fallow/fallow/internal/tenancy"
)

func TestOwners(t *testing.T) {
	admin := start(t)
	alice, bob, ctx := admin.as("alice", "team"), admin.as("bob", "team"), t.Context()
	const tables = "/user/alice/tables"
	alice.run("CREATE TABLE open AS SELECT 1 n; CREATE TABLE secret AS SELECT 2 n; CREATE VIEW peek AS FROM secret; CREATE TABLE shared (n INT) PARTITIONED BY (k INT)")
	alice.must(alice.Chmod(ctx, tables+"/secret", 0o700))
	alice.run("CREATE OR REPLACE TABLE secret AS SELECT n + 1 n FROM secret")

	bob.run("FROM open; SHOW ALL TABLES", "1",
		"open,table,alice,"+tables+"/open peek,view,alice,∅ secret,table,alice,"+tables+"/secret shared,table,alice,"+tables+"/shared")
	for _, script := range []string{
		"FROM secret", "FROM peek", "FROM '" + tables + "/*'", "CREATE EXTERNAL TABLE mine (n INT) LOCATION '" + tables + "/secret'",
		"INSERT INTO open VALUES (1)", "INSERT OVERWRITE open VALUES (1)", "INSERT OVERWRITE shared VALUES (1, 1)",
		"DROP TABLE open", "DROP VIEW peek", "CREATE OR REPLACE TABLE open AS SELECT 1", "CREATE OR REPLACE VIEW peek AS SELECT 1",
		"COPY open TO '/user/alice/x.csv'", "COPY open TO '/.fallow/x'", "COPY open TO '/.fallow/x.csv'", "CREATE TABLE x LOCATION '/.fallow/x' AS SELECT 1",
	} {
		bob.refused(script, "permission denied")
	}
	admin.refused("COPY open TO '/.fallow' (OVERWRITE)", "Fallow's own")

	alice.must(alice.Chown(ctx, tables+"/shared", "", "team"))
	alice.must(alice.Chmod(ctx, tables+"/shared", 0o775))
	bob.run("INSERT INTO shared VALUES (1, 1), (2, 2)")
	alice.run("INSERT OVERWRITE shared VALUES (10, 1)")
	// Another user's table over her folder does not keep her from dropping hers.
	bob.run("CREATE EXTERNAL TABLE part LOCATION '"+tables+"/shared/k=1'; SELECT sum(n) FROM shared", "12")
	alice.run("DROP TABLE shared")
	admin.run("DROP TABLE open")

	id := alice.submit("SELECT n FROM secret, range(20000)")
	_, err := alice.Wait(ctx, id, nil)
	alice.must(err)
	_, err = bob.outcome(id)
	bob.matches("another's answers", err, "permission denied")
	bob.refused("FROM read_json('/.fallow/jobs/"+id[len("job-"):]+"')", "permission denied")
}

func TestOverwritingSparesWhatIsNotItsOwn(t *testing.T) {
	admin := start(t)
	u := admin.as("alice")
	u.put("/user/alice/data/sales/a.csv", "n\n1\n", "/user/alice/notes", "mine")
	u.run(`CREATE EXTERNAL TABLE home (line STRING) STORED AS TEXTFILE LOCATION '/user/alice'; CREATE EXTERNAL TABLE sales LOCATION '/user/alice/data/sales';
		CREATE TABLE t AS SELECT 2 n; CREATE EXTERNAL TABLE twin (n INT) STORED AS PARQUET LOCATION '/user/alice/tables/t'`)
	for _, dir := range []string{"/", "/user", "/user/alice/", "/user/alice/data/.."} {
		admin.refused("COPY t TO '"+dir+"' (OVERWRITE)", "is the root or a home")
	}
	u.refused("INSERT OVERWRITE home VALUES ('')", "is the root or a home")
	u.refused("CREATE OR REPLACE TABLE home LOCATION '/user/alice' AS SELECT 1", "is the root or a home")
	u.refused("COPY t TO '/user/alice/data' (OVERWRITE)", "the table sales has its files in /user/alice/data/sales")
	u.refused("COPY t TO '/user/alice/tables' (OVERWRITE)", "the table t has its files")
	u.refused("INSERT OVERWRITE twin VALUES (1)", "the table t has its files")
	u.refused("CREATE TABLE new LOCATION '/user/alice/d/new' AS SELECT 1; COPY t TO '/user/alice/d' (OVERWRITE)", "the table new has its files")
	u.refused("COPY t TO '/user/alice/notes' (OVERWRITE)", "not a folder")
	u.put("/user/alice/tables/old/kept", "mine", "/user/alice/x.csv/kept", "mine")
	u.refused("CREATE TABLE old (n INT)", "something is there already")
	u.refused("COPY t TO '/user/alice/x.csv'", "folder|directory")

	// The folder of an external table may be written anew, and a table may become external.
	u.run(`COPY (SELECT 3 n) TO '/user/alice/data/sales' (OVERWRITE); CREATE OR REPLACE EXTERNAL TABLE t LOCATION '/user/alice/tables/t'; DROP TABLE t`)
	u.run("FROM sales; FROM twin", "3", "2")
	u.holds("/user/alice/**/{notes,kept}", "mineminemine")
}

// The jobs here wait for a node that is large enough, while others change their tables
// and the server restarts.
func TestRacesAndARestart(t *testing.T) {
	u := start(t)
	u.put("/in.csv", "n\n1\n", "/out/a.csv", "n\n1\n")
	u.run(`CREATE TABLE counter AS SELECT 1 n; CREATE TABLE log AS SELECT 1 n; CREATE TABLE gone AS SELECT 1 n; CREATE VIEW v AS FROM log;
		CREATE TABLE days PARTITIONED BY (day) AS SELECT 0 n, range AS day FROM range(4)`)
	const changed = "has changed since the script was submitted"
	jobs := []struct{ script, failure, id string }{
		{script: "INSERT OVERWRITE counter SELECT n + 10 FROM counter; INSERT INTO log VALUES (1000)", failure: "/tables/counter " + changed},
		{script: "CREATE OR REPLACE TABLE counter AS FROM counter", failure: changed},
		{script: "INSERT INTO gone VALUES (2)", failure: "the table gone " + changed},
		{script: "CREATE TABLE new AS SELECT 1 n", failure: "the table new " + changed},
		{script: "COPY (FROM '/out') TO '/out' (OVERWRITE)", failure: "/out " + changed},
		{script: "COPY log TO '/taken'", failure: "something is there already"},
		{script: "INSERT INTO log FROM '/in.csv'", failure: "/in.csv.* (replaced|changed)"},
		{script: "INSERT OVERWRITE days VALUES (9, 3)", failure: "day=3 " + changed},
		{script: "INSERT OVERWRITE days PARTITION (day = 0) VALUES (1)"},
		{script: "INSERT OVERWRITE days VALUES (2, 1)"},
		{script: "INSERT INTO log VALUES (10)"},
	}
	for i, j := range jobs {
		jobs[i].id = u.submit("SET task_cores = 4; " + j.script)
	}
	u.run(`INSERT INTO counter VALUES (2); INSERT INTO log VALUES (100); CREATE OR REPLACE TABLE gone AS SELECT 'text' s; CREATE VIEW new AS SELECT 5;
		INSERT INTO days VALUES (3, 2), (4, 3)`)
	u.put("/in.csv", "n\n2\n", "/out/b.csv", "n\n2\n", "/taken/a", "")

	u.must(u.StopServer())
	u.must(u.StartServer(t.Context()))
	u.Add(daemon.AgentConfig{Name: "large", Capacity: tenancy.Resources{MilliCores: 16000, Memory: 8 << 30}})
	for _, j := range jobs {
		if _, err := u.outcome(j.id); j.failure != "" {
			u.matches(j.script, err, j.failure)
		} else if err != nil {
			t.Errorf("%s: %v", j.script, err)
		}
	}
	u.run("SELECT sum(n) FROM counter; SELECT sum(n) FROM v; FROM gone, new; SELECT sum(n) FROM '/out'; SELECT sum(n) FROM days GROUP BY day ORDER BY day",
		"3", "111", "text,5", "3", "1 2 3 4")
}

func TestAnswersAndTiming(t *testing.T) {
	u := start(t)
	u.part("answers are freed", func(u user) {
		ctx := u.t.Context()
		rows, err := u.Query(ctx, "SELECT md5(range::TEXT) FROM range(20000); SELECT 1", nil)
		got, err := text(rows, err)
		if want := 20000*33 - 1 + len(" | 1"); err != nil || len(got) != want {
			u.t.Errorf("%d bytes, want %d (%v)", len(got), want, err)
		}
		_, err = u.Answers(ctx, rows.JobID())
		u.matches("answers that have been read", err, "no longer kept")
		if left, err := fs.ReadDir(u.FS(ctx), ".fallow/jobs"); err != nil || len(left) > 0 {
			u.t.Errorf("%v is left (%v)", left, err)
		}

		id := u.submit("SELECT md5(range::TEXT) FROM range(20000); SELECT 1")
		for range 2 {
			if again, err := u.outcome(id); err != nil || again != got {
				u.t.Errorf("a submitted job's answers have %d bytes, want %d (%v)", len(again), len(got), err)
			}
		}
	})

	u.part("deadlines", func(u user) {
		header := "JOB nightly DEADLINE '" + time.Now().Add(48*time.Hour).Format(time.RFC3339) + "'; "
		for _, script := range []string{"CREATE TABLE late (n INT)", "INSERT INTO late VALUES (1)"} {
			if job, err := u.Wait(u.t.Context(), u.submit(header+script), nil); err != nil || job.State != client.Succeeded || job.Deadline.IsZero() {
				u.t.Errorf("%s: %+v, %v", script, job, err)
			}
		}
		u.run(header+"FROM late", "1")
		u.refused("JOB j DEADLINE '2001-01-01 06:00'; DROP TABLE late", "has passed")
	})

	u.part("parameters", func(u user) {
		u.put("/days/2030-01-31/a.csv", "n\n1\n2\n")
		got, err := text(u.Query(u.t.Context(), `CREATE TABLE kept (n INT) PARTITIONED BY (day DATE); CREATE VIEW quoted AS SELECT $note;
			INSERT OVERWRITE kept PARTITION (day = $day) FROM '/days/${day}' WHERE n > $least; FROM kept, quoted`,
			&client.QueryOptions{Parameters: map[string]any{"day": "2030-01-31", "least": 1, "note": "'; DROP TABLE kept; --"}}))
		if want := "2,2030-01-31,'; DROP TABLE kept; --"; err != nil || got != want {
			u.t.Errorf("got %s, want %s (%v)", got, want, err)
		}
	})
}

package spec

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"time"

	"github.com/fallow/fallow/internal/jobs/calendar"
)

func TestSQLHeader(t *testing.T) {
	job, err := Parse("a.SQL", []byte(`job daily-sales
		QUEUE etl PRIORITY -5 SCHEDULE '0 2 * * *' TIMEZONE 'Asia/Tokyo' OVERLAP REPLACE DEADLINE '06:00' PARAMETERS (a = 'x');
		SELECT $scheduled FROM '/in/${a}/%-1F' WHERE p LIKE '/%d%q'`))
	if err != nil {
		t.Fatal(err)
	}
	if job.Name != "daily-sales" || job.Queue != "etl" || job.QueueLine != 2 || job.Priority != -5 || job.Overlap != calendar.Replace || job.Deadline == nil || job.Stages != nil {
		t.Errorf("got %+v", job)
	}
	if unbound, err := job.Statements(nil); err != nil || !strings.Contains(unbound[0].Source().String(), "T02:00:00+09:00") {
		t.Errorf("without a slot: %v, %v", unbound, err)
	}
	job.Bind(time.Date(2030, 2, 28, 17, 0, 0, 0, time.UTC))
	got, err := job.Statements(map[string]string{"a": "'y'"})
	if want := "SELECT CAST('2030-03-01T02:00:00+09:00' AS TIMESTAMPTZ) FROM '/in/y/2030-02-28' WHERE p LIKE '/%d%q'"; err != nil || got[0].Source().String() != want {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestSQLWithoutHeader(t *testing.T) {
	job, err := ParseSQL("dir/report.txt", []byte("FROM '/100%F'"))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := job.Statements(nil); err != nil || job.Name != "report" || got[0].Source().String() != "FROM '/100%F'" {
		t.Errorf("%s has %v, %v", job.Name, got, err)
	}
}

func TestSQLRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"JOB j; -- nothing":                                     "a.sql:1: the script has no statements",
		"JOB j\nPRIORITY 1001; FROM t":                          `a.sql:2: priority: "1001" is not a whole number`,
		"JOB ''; FROM t":                                        "a.sql:1: name has no value",
		"JOB j SCHEDULE 'often'; FROM t":                        "a.sql:1: schedule: ",
		"JOB j OVERLAP skip; FROM t":                            `a.sql:1: the job has "overlap" but no "schedule"`,
		"JOB j SCHEDULE '@daily' TIME ZONE 'Mars/Base'; FROM t": `a.sql:1: timezone: "Mars/Base" is not a time zone`,
		"JOB j SCHEDULE '@daily';\nFROM '/a/%q'":                "a.sql:2: %q in /a/%q is unknown",
		"SELECT $scheduled":                                     "a.sql:1:8: parameter $scheduled has no value",
	} {
		job, err := Parse("a.sql", []byte(text))
		if err == nil {
			_, err = job.Statements(nil)
		}
		if !errors.Is(err, fs.ErrInvalid) || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
}

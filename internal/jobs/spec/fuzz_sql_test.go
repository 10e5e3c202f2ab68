package spec

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
)

func FuzzParseSQL(f *testing.F) {
	f.Add([]byte("JOB daily QUEUE etl SCHEDULE '0 2 * * *';\nCOPY (SELECT 1) TO '/a' (FORMAT csv);"))
	f.Add([]byte("CREATE EXTERNAL TABLE t (a INT, b ARRAY<STRING>) PARTITIONED BY (d DATE) LOCATION '/t'; INSERT OVERWRITE TABLE t SELECT $$;$$"))
	f.Fuzz(func(t *testing.T, text []byte) {
		job, err := ParseSQL("job.sql", text)
		if err == nil && (job.Script == nil || job.Name == "") || err != nil && (!errors.Is(err, fs.ErrInvalid) || !strings.HasPrefix(err.Error(), "job.sql")) {
			t.Fatalf("got %+v and error %v", job, err)
		}
	})
}

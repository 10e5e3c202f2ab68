package streaming

import (
	"strings"
	"testing"
	"testing/fstest"

	"github.com/fallow/fallow/internal/jobs/spec"
)

func FuzzTranslate(f *testing.F) {
	f.Add("/in", "cat", "wc -l", "mapreduce.job.reduces=2", "A=b")
	f.Add("hdfs://nn/in", `sh -c 'a "b"'`, "aggregate", "stream.num.map.output.key.fields=2\nstream.map.output.field.separator=.", "A=")
	f.Add("in", "cat", "cat", "mapreduce.job.output.key.comparator.class=org.apache.hadoop.mapred.lib.KeyFieldBasedComparator\nmapreduce.partition.keycomparator.options=-k2.1,2nr -r", "_=$x")
	cluster := Cluster{Files: fstest.MapFS{"in/a": {Data: []byte("a\n")}}, Home: "/"}
	f.Fuzz(func(t *testing.T, input, mapper, reducer, settings, env string) {
		job, err := Translate(Flags{Input: []string{input}, Output: "/out", Mapper: mapper, Reducer: reducer, Settings: strings.Split(settings, "\n"), CmdEnv: []string{env}}, cluster)
		if err != nil {
			return
		}
		text, err := job.YAML()
		if err != nil {
			return
		}
		parsed, err := spec.Parse("job.yaml", text)
		if err != nil {
			return // the server says what is wrong
		}
		for i, s := range parsed.Stages {
			if len(parsed.Stages) != len(job.Stages) || strings.TrimSpace(s.Run) != strings.TrimSpace(job.Stages[i].Run) {
				t.Fatalf("stage %d runs %q, not %q", i, s.Run, job.Stages[i].Run)
			}
		}
	})
}

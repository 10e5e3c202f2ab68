package streaming

import (
	"cmp"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/glob"
	"github.com/fallow/fallow/internal/jobs/spec"
)

func testCluster() Cluster {
	files := fstest.MapFS{}
	for _, name := range strings.Fields(`one user/ann/a user/ann/b[1] logs/x logs/y.gz logs/_SUCCESS logs/.x.crc logs/_tmp/z
		tree/a tree/b tree/sub/c tree/sub/_d odd{/a odd{/b none/_SUCCESS old.bz2`) {
		files[name] = &fstest.MapFile{Data: []byte("a\nb\n")}
	}
	return Cluster{Files: files, Home: "/user/ann"}
}

// translate fills in what f lacks, and checks that the job is a valid one.
func translate(t *testing.T, f Flags) (*client.JobSpec, error) {
	if f.Output, f.Mapper = cmp.Or(f.Output, "out"), cmp.Or(f.Mapper, "cat"); f.Input == nil {
		f.Input = []string{"/one"}
	}
	job, err := Translate(f, testCluster())
	if err != nil {
		return nil, err
	}
	text, err := job.YAML()
	if err == nil {
		_, err = spec.Parse("job.yaml", text)
	}
	if err != nil {
		t.Errorf("%+v: %v", f, err)
	}
	return job, nil
}

func TestInput(t *testing.T) {
	for _, c := range []struct {
		input, setting, want string
		split                client.Split
	}{
		{"hdfs://namenode:8020/one", "a=b", "/one", client.SplitSlices},
		{"/one", "mapred.map.tasks=1", "/one", client.SplitBlocks},
		{"a,hdfs:///one,b[1]", "a=b", "/user/ann/a /one /user/ann/b[1]", client.SplitBlocks},
		{"/logs/", "a=b", "/logs/x /logs/y.gz", client.SplitBlocks},
		{"/logs/*", "fallow.split=slices", "/logs/x /logs/y.gz", client.SplitSlices},
		{"/logs/*x*", "a=b", "/logs/x", client.SplitSlices},
		{"/{one,odd\\{}", "a=b", "/odd{/a /odd{/b /one", client.SplitBlocks},
		{"/tree/*", "a=b", "/tree/a /tree/b /tree/sub/c", client.SplitBlocks},
		{"/tree", recursiveKey + "=true", "/tree/a /tree/b /tree/sub/c", client.SplitBlocks},
		{"/tree", "mapreduce.input.fileinputformat.input.dir.nonrecursive.ignore.subdirs=true", "/tree/a /tree/b", client.SplitBlocks},
		{"/logs/y.gz", "mapred.min.split.size=100", "/logs/y.gz", client.SplitBlocks},
		{"/none", "a=b", "", ""},
	} {
		job, err := translate(t, Flags{Input: []string{c.input}, Settings: []string{c.setting}})
		if err != nil {
			t.Errorf("%s: %v", c.input, err)
			continue
		}
		var got []string
		for _, pattern := range job.Stages[0].Input {
			matches, err := glob.Expand(lister{testCluster().Files}, pattern)
			if err != nil {
				t.Fatal(err)
			}
			for _, m := range matches {
				got = append(got, m.Path)
			}
		}
		if s := job.Stages[0]; strings.Join(got, " ") != c.want || s.Split != c.split {
			t.Errorf("%s: %q reads %q by %s; want %s by %s", c.input, s.Input, got, s.Split, c.want, c.split)
		}
	}
}

func TestSettings(t *testing.T) {
	job, err := translate(t, Flags{
		NumReduceTasks: "5", CmdEnv: []string{"A=b c=d", "my_flag=wins"},
		File: []string{"bin/m.py", "bin/m.py"}, Files: []string{"file:///tmp/a#b,hdfs://host/c"}, CacheFile: []string{"d#e"},
		Settings: strings.Fields(`mapred.job.name=first mapreduce.job.name=second mapred.job.queue.name=etl mapreduce.job.priority=HIGH
			mapred.reduce.tasks=2 mapreduce.map.memory.mb=100 mapreduce.reduce.cpu.vcores=2 mapreduce.map.maxattempts=1 mapreduce.reduce.speculative=FALSE
			my.own-key=1 my.flag=loses mapreduce.map.java.opts=-Xmx1g mapreduce.task.io.sort.mb=9 mapreduce.map.output.compress=true
			mapred.task.timeout=0 mapred.output.compress=true mapred.output.compression.codec=org.apache.hadoop.io.compress.GzipCodec yarn.app.mapreduce.am.resource.mb=1`),
	})
	if err != nil {
		t.Fatal(err)
	}
	job.Stages[0].Run, job.Stages[1].Run = "", ""
	want := &client.JobSpec{
		Name: "second", Queue: "etl", Priority: 1, Env: job.Env, Files: []string{"bin/m.py#m.py", "/tmp/a#b", "fallow:/c#c", "fallow:/user/ann/d#e"},
		Stages: []client.StageSpec{
			{Name: "map", Input: []string{"/one"}, Format: client.FormatText, Split: client.SplitSlices, Memory: 100 << 20, Retries: new(0)},
			{Name: "reduce", From: []string{"map"}, Tasks: 5, Cores: 2, Speculate: new(false), Output: "/user/ann/out", Marker: true, Compress: "gzip"},
		},
	}
	if !reflect.DeepEqual(job, want) {
		t.Errorf("got  %+v\nwant %+v", job, want)
	}
	for name, want := range map[string]string{"A": "b c=d", "my_own_key": "1", "my_flag": "wins", "mapred_job_name": "second", "mapreduce_job_reduces": "5"} {
		if job.Env[name] != want {
			t.Errorf("$%s is %q, want %q", name, job.Env[name], want)
		}
	}
}

func TestRefusals(t *testing.T) {
	set := func(options ...string) Flags { return Flags{Settings: options} }
	read := func(paths ...string) Flags { return Flags{Input: paths} }
	for want, f := range map[string]Flags{
		"nothing matches /user/ann/absent":          read("absent"),
		"nothing matches /logs/_SUCCESS":            read("/logs/_SUCCESS"),
		"/tree/sub is a folder":                     read("/tree"),
		"/logs/x is named twice":                    read("/logs", "/logs/x"),
		".bz2 is not supported":                     read("/old.bz2"),
		"s3a: is not supported":                     read("s3a://bucket/a"),
		"a path is empty":                           read("/one,"),
		"only some are compressed":                  {Input: []string{"/logs"}, Settings: []string{"mapred.min.split.size=100"}},
		"NLineInputFormat takes one file":           {Input: []string{"/logs"}, InputFormat: "NLineInputFormat"},
		"-inputformat SequenceFileInputFormat":      {InputFormat: "SequenceFileInputFormat"},
		"-outputformat a.Multiple":                  {OutputFormat: "a.Multiple"},
		"/logs already exists":                      {Output: "/logs"},
		"must name one folder":                      {Output: "/out/*"},
		"-partitioner a.B":                          {Partitioner: "a.B"},
		"-reducer com.example.Sum: Java":            {Reducer: "com.example.Sum"},
		"use -mapper cat":                           {Mapper: "IdentityMapper"},
		"names no program":                          {Mapper: `''`},
		`-numReduceTasks: "-1"`:                     {NumReduceTasks: "-1"},
		"-cmdenv A: write":                          {CmdEnv: []string{"A"}},
		"-files b/x: another file is named x":       {Files: []string{"a/x,b/x"}},
		"a.rar is not a .zip":                       {Archives: []string{"a.rar"}},
		"aggregate takes neither":                   {Reducer: "aggregate", Settings: []string{"stream.num.map.output.key.fields=2"}},
		"-D a: write":                               set("a"),
		"${...}":                                    set("a=${user.name}"),
		`-D mapred.reduce.tasks: "x"`:               set("mapred.reduce.tasks=x"),
		"-D mapred.output.compress=true":            set("mapred.output.compress=true"),
		"-D textinputformat.record.delimiter is":    set("textinputformat.record.delimiter=;"),
		"-D stream.map.output is":                   set("stream.map.output=typedbytes"),
		"-D mapreduce.map.failures.maxpercent is":   set("mapreduce.map.failures.maxpercent=5"),
		"-D mapreduce.job.output.group.comparator.": set("mapreduce.job.output.group.comparator.class=a.B"),
		"ignoreKey=false":                           set("stream.map.input.ignoreKey=false"),
		"the comparator a.B":                        set("mapred.output.key.comparator.class=a.B"),
		`"-k0" is none of`:                          set(comparator, "mapred.text.key.comparator.options=-k0"),
		"cannot separate":                           set("stream.map.output.field.separator="),
	} {
		if _, err := translate(t, f); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestSplitWords(t *testing.T) {
	for line, want := range map[string][]string{
		` a  b `:         {"a", "b"},
		`-F'x y'z`:       {"-F", "x y", "z"},
		`"it's" '' a\ b`: {"it's", `a\`, "b"},
		"a\tb 'open end": {"a\tb", "open end"},
	} {
		if got := splitWords(line); !slices.Equal(got, want) {
			t.Errorf("%s: got %q, want %q", line, got, want)
		}
	}
}

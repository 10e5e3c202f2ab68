package streaming

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/fallow/fallow/client"
)

// sh runs one task's command in a folder of its own.
func sh(t *testing.T, command, stdin string) (stdout string, err error) {
	cmd := exec.Command("/bin/sh", "-c", command)
	var stderr strings.Builder
	cmd.Dir, cmd.Stdin, cmd.Stderr = t.TempDir(), strings.NewReader(stdin), &stderr
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "FALLOW_JOB=job-12", "FALLOW_TASK=3", "FALLOW_ATTEMPT=7", "FALLOW_INPUT=/in"}
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%w: %s", err, &stderr)
	}
	return string(out), err
}

// shuffled divides and orders lines as a shuffle does.
func shuffled(text string, tasks int) (parts []string) {
	key := func(line string) string { key, _, _ := strings.Cut(line, "\t"); return key }
	shares := make([]strings.Builder, tasks)
	for _, line := range slices.SortedFunc(strings.Lines(text), func(a, b string) int {
		return cmp.Or(cmp.Compare(key(a), key(b)), cmp.Compare(a[:len(a)-1], b[:len(b)-1]))
	}) {
		shares[crc32.ChecksumIEEE([]byte(key(line)))%uint32(tasks)].WriteString(line)
	}
	for i := range shares {
		parts = append(parts, shares[i].String())
	}
	return parts
}

// run runs a job on text with one map task, and returns the parts of its output.
func run(t *testing.T, f Flags, text string) (parts []string, err error) {
	f.Input, f.Output = []string{"/in"}, "/out"
	job, err := Translate(f, Cluster{Files: fstest.MapFS{"in": {Data: []byte(text)}}})
	if err != nil {
		t.Fatal(err)
	}
	if text, err = sh(t, job.Stages[0].Run, text); err != nil || len(job.Stages) == 1 {
		return []string{text}, err
	}
	return reduce(t, job.Stages[1], text)
}

func reduce(t *testing.T, s client.StageSpec, text string) (parts []string, err error) {
	if s.Combine != "" {
		if text, err = sh(t, s.Combine, shuffled(text, 1)[0]); err != nil {
			return nil, err
		}
	}
	parts = shuffled(text, s.Tasks)
	for i := 0; i < len(parts) && err == nil; i++ {
		parts[i], err = sh(t, s.Run, parts[i])
	}
	return parts, err
}

const comparator = "mapreduce.job.output.key.comparator.class=org.apache.hadoop.mapreduce.lib.partition.KeyFieldBasedComparator"

func TestResults(t *testing.T) {
	const sum = `awk -F '\t' '{ n[$1] += $2 } END { for (k in n) print k "\t" n[k] }'`
	dotted := func(options ...string) []string {
		return append(options, "stream.map.output.field.separator=.", "stream.num.map.output.key.fields=4", "map.output.key.field.separator=.")
	}
	ordered := func(options string) []string {
		return []string{comparator, "stream.num.map.output.key.fields=2", "mapred.text.key.comparator.options=" + options}
	}
	for name, c := range map[string]struct {
		Flags
		in, want string
	}{
		"a line without a tab gains one": {Flags{Mapper: "cat", Reducer: "NONE"}, "b\na\t1\t2\n\nc", "b\t\na\t1\t2\n\t\nc\t\n"},
		"which the reducer sees":         {Flags{Mapper: "cat", Reducer: `tr \t :`}, "b\na\t1\n", "a:1\t\nb:\t\n"},
		"a CR ends a line":               {Flags{Mapper: `printf 'a\r\nb\rc\t1\r\r\n'`}, "x\n", "\t\na\t\nb\t\nc\t1\n"},
		"any bytes":                      {Flags{Mapper: "cat", Reducer: "cat"}, "\xff\x08a\\n\t%s\n", "\xff\x08a\\n\t%s\n"},
		"no shell":                       {Flags{Mapper: `printf %s, $HOME | "a  'b"c '' *`}, "x\n", "$HOME,|,a  'b,c,*,\t\n"},
		"a combiner":                     {Flags{Mapper: "cat", Combiner: sum}, "a\t1\nb\t5\na\t2\n", "a\t3\nb\t5\n"},
		"a reducer without input":        {Flags{Mapper: "true", Reducer: "wc -l"}, "x\n", ""},
		"a reducer that stops reading":   {Flags{Mapper: "seq 50000", Reducer: "head -n 1", Settings: ordered("-nr")}, "x\n", "50000\t\n"},
		"a tolerated status":             {Flags{Mapper: "grep z", Settings: []string{"stream.non.zero.exit.is.failure=false"}}, "x\n", ""},
		"variables": {
			Flags{Mapper: `sh -c 'echo $mapreduce_job_id $mapreduce_task_id $map_input_file'`, Reducer: `sh -c 'cat; echo $mapred_task_id $mapreduce_task_partition $mapreduce_task_ismap'`},
			"x\n", "job_0_0012 task_0_0012_m_000003 /in\t\nattempt_0_0012_r_000003_7 3 false\t\n",
		},
		"separators": {
			Flags{Mapper: "cat", Reducer: "cat", Settings: []string{
				"stream.map.output.field.separator=::", "stream.reduce.input.field.separator='", "stream.reduce.output.field.separator='", `mapred.textoutputformat.separator=\`,
			}},
			"b::1::2\na\tz\x08b::3\na\n", "a\\\na\tz\x08b\\3\nb\\1::2\n",
		},
		"keys sort before values": {Flags{Mapper: "cat", Settings: ordered("")}, "a\tb\tz\na\tb\x01\ty\na\n", "a\t\na\tb\tz\na\tb\x01\ty\n"},
		"numbers, in reverse": {
			Flags{Mapper: "cat", Settings: dotted(comparator, "mapreduce.partition.keycomparator.options=-k2,2nr")},
			"1.9.1.1.v\n1.10.1.1\n2.-3.0.0\n0.100.5.5.v.w\n", "0.100.5.5\tv.w\n1.10.1.1\t\n1.9.1.1\tv\n2.-3.0.0\t\n",
		},
		"two parts":  {Flags{Mapper: "cat", Settings: ordered("-n -k1,1r -k 2")}, "a\t10\nb\t2.5\na\t9\nb\t-1\n", "b\t-1\t\nb\t2.5\t\na\t9\t\na\t10\t\n"},
		"characters": {Flags{Mapper: "cat", Settings: ordered("-k2.2,2.3")}, "a\t1cb0\nb\t2ca9\nc\n", "c\t\nb\t2ca9\t\na\t1cb0\t\n"},
		"pairs in": {
			Flags{Mapper: `tr \t :`, InputFormat: "KeyValueTextInputFormat", Settings: []string{"key.value.separator.in.input.line=,"}},
			"a,1,2\nb\n", "a:1,2\t\nb:\t\n",
		},
		"identities": {
			Flags{Mapper: "org.apache.hadoop.mapred.lib.IdentityMapper", Reducer: "org.apache.hadoop.mapred.lib.IdentityReducer", InputFormat: "org.apache.hadoop.mapred.KeyValueTextInputFormat"},
			"b\t1\na\n", "a\t\nb\t1\n",
		},
		"a whole file": {Flags{Mapper: "wc -c", Settings: []string{"mapred.min.split.size=1000"}}, "\ufeffab\r\nc", "5\t\n"},
		"aggregate": {
			Flags{Mapper: "cat", Reducer: "aggregate"},
			"LongValueSum:a:b\t4000000000\nLongValueSum:a:b\t-1\nLongValueMax:c\t-9\nLongValueMax:c\t-10\nLongValueMin:d\t9\nLongValueMin:d\t10\n" +
				"StringValueMax:e\t9\nStringValueMax:e\t10\nStringValueMin:f\t9\nStringValueMin:f\t10\nUniqValueCount:g\t1\nUniqValueCount:g\t1.0\nUniqValueCount:g\t1\n",
			"c\t-9\nd\t9\na:b\t3999999999\ne\t9\nf\t10\ng\t2\n",
		},
		"doubles": {
			Flags{Mapper: `sed s/^/DoubleValueSum:/`, Reducer: "aggregate"},
			"a\t0.1\na\t0.2\nb\t1\nb\t2\nc\t1e7\nd\t-.00025\ne\t0.5\nf\t1200\ng\t0\nh\t0.001\n",
			"a\t0.30000000000000004\nb\t3.0\nc\t1.0E7\nd\t-2.5E-4\ne\t0.5\nf\t1200.0\ng\t0.0\nh\t0.001\n",
		},
	} {
		parts, err := run(t, c.Flags, c.in)
		if got := strings.Join(parts, ""); err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}

func TestSecondarySort(t *testing.T) {
	var text strings.Builder
	for i := range 200 {
		fmt.Fprintf(&text, "g%d\t%d\n", i%10, i)
	}
	parts, err := run(t, Flags{
		Mapper: "cat", Reducer: `awk '$1 != last { print $1 "\t" $2 } { last = $1 }'`, NumReduceTasks: "3",
		Partitioner: "org.apache.hadoop.mapred.lib.KeyFieldBasedPartitioner",
		Settings: []string{
			comparator, "stream.num.map.output.key.fields=2",
			"mapreduce.partition.keypartitioner.options=-k1,1", "mapreduce.partition.keycomparator.options=-k1,1 -k2,2nr",
		},
	}, text.String())
	var want []string
	for i := range 10 {
		want = append(want, fmt.Sprintf("g%d\t%d\n", i, 190+i))
	}
	if got := slices.Sorted(strings.Lines(strings.Join(parts, ""))); err != nil || !slices.Equal(got, want) || slices.Contains(parts, "") {
		t.Errorf("the greatest of each group: got %q, %v", parts, err)
	}
}

func TestFailuresFailTheTask(t *testing.T) {
	const fail = `sh -c 'cat; exit 9'`
	for _, c := range []struct {
		Flags
		in     string
		status int
		says   string
	}{
		{Flags{Mapper: fail}, "a\n", 9, ""},
		{Flags{Mapper: "cat", Combiner: fail}, "a\n", 9, ""},
		{Flags{Mapper: "cat", Reducer: fail}, "a\n", 9, ""},
		{Flags{Mapper: `sh -c 'kill -PIPE $$'`}, "a\n", 141, ""},
		{Flags{Mapper: "absent.py", Settings: []string{"stream.non.zero.exit.is.failure=false"}}, "a\n", 127, "absent.py"},
		{Flags{Mapper: "cat", Reducer: "aggregate"}, "ValueHistogram:a\t1\n", 1, "ValueHistogram:a: this is not a supported function"},
		{Flags{Mapper: "cat", Reducer: "aggregate"}, "LongValueSum:a\t1.5\n", 1, `"1.5" is not a whole number`},
		{Flags{Mapper: "cat", Reducer: "aggregate"}, "LongValueSum:a\t9007199254740991\nLongValueSum:a\t2\n", 1, "2^53"},
	} {
		_, err := run(t, c.Flags, c.in)
		if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != c.status || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%+v: got %v, want status %d and %q", c.Flags, err, c.status, c.says)
		}
	}
}

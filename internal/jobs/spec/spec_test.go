package spec

import (
	"errors"
	"io/fs"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/fallow/fallow/internal/tenancy"
)

const wordCount = `name: wordcount
env: {LC_ALL: C, MODE: 0644, EMPTY: , CITY: Zürich}
stages:
  - name: count
    from: split
    after: [prepare]
    tasks: 4
    cores: 0.25
    memory: 1.5G
    retries: 0
    timeout: 1h30m
    run: |
      uniq -c |
      cat
    output: /out//words/
    overwrite: yes
    env: {LC_ALL: POSIX}
  - name: split
    input:
      - /books/*.txt   # whole lines
      - /notes
    run: tr -s ' ' '\n'   # it's a comment
  - name: prepare
    run: true
`

func mustParse(t *testing.T, text string) *Job {
	t.Helper()
	job, err := Parse("jobs/nightly.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return job
}

func TestParse(t *testing.T) {
	usual := tenancy.Resources{MilliCores: 1000, Memory: 512 << 20}
	want := &Job{
		File: "jobs/nightly.yaml", Name: "wordcount",
		Env: map[string]string{"LC_ALL": "C", "MODE": "0644", "EMPTY": "", "CITY": "Zürich"},
		Stages: []Stage{
			{
				Name: "split", Run: `tr -s ' ' '\n'`, Line: 18, Speculate: true, Resources: usual, Retries: 2,
				Inputs: []Input{{"/books/*.txt", 20}, {"/notes", 21}},
			},
			{Name: "prepare", Run: "true", Line: 23, Tasks: 1, Speculate: true, Resources: usual, Retries: 2},
			{
				Name: "count", Run: "uniq -c |\ncat\n", Line: 4,
				From: []int{0}, After: []int{1}, Edge: Shuffle, Tasks: 4,
				Speculate: true, Resources: tenancy.Resources{MilliCores: 250, Memory: 3 << 29}, Timeout: 90 * time.Minute,
				Output: "/out/words", OutputLine: 15, Overwrite: true, Env: map[string]string{"LC_ALL": "POSIX"},
			},
		},
	}
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(wordCount)
	if err != nil {
		t.Fatal(err)
	}
	for form, text := range map[string]string{
		"plain":            wordCount,
		"byte-order mark":  "\ufeff" + wordCount,
		"UTF-16":           utf16,
		"CRLF":             strings.ReplaceAll(wordCount, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(wordCount, "\n", "\r"),
		"no final newline": strings.TrimSpace(wordCount),
		"final marker":     wordCount + "---\n",
	} {
		if got := mustParse(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", form, got, want)
		}
	}
}

func TestJSON(t *testing.T) {
	job := mustParse(t, "\t{\n\t\"stages\":[\n\t\t"+`{"name":"a","tasks":3,"run":"\/bin\/echo \ud83c\udf3e \u00e9 \\/"}]}`)
	if s := job.Stages[0]; s.Run != `/bin/echo 🌾 é \/` || s.Tasks != 3 || s.Line != 3 {
		t.Errorf("got %+v", s)
	}
}

func TestDefaultName(t *testing.T) {
	for file, want := range map[string]string{"jobs/nightly.v2.yaml": "nightly.v2", "-": "job", "": "job", "a\nb": "job"} {
		if job, err := Parse(file, []byte("stages: [{name: a, run: b}]")); err != nil || job.Name != want {
			t.Errorf("%q: got %+v, %v; want the name %q", file, job, err, want)
		}
	}
}

func TestAnchorsAndMergeKeys(t *testing.T) {
	job := mustParse(t, `stages:
  - &a {name: &first a, run: one, retries: 5}
  - &b {<<: *a, name: b, run: two}
  - &c {name: c, run: three, retries: 7, cores: 2}
  - {name: d, <<: [*b, *c], from: *first}`)
	d := job.Stages[3]
	if d.Name != "d" || d.Run != "two" || d.Retries != 5 || d.Resources.MilliCores != 2000 || !slices.Equal(d.From, []int{0}) {
		t.Errorf("got %+v", d)
	}
}

func TestValidOrderIsKept(t *testing.T) {
	job := mustParse(t, `stages:
  - {name: z, run: x, tasks: 2, output: /out/a}
  - {name: y, run: x, from: z, edge: one-to-one, tasks: 2, output: /out/ab}
  - {name: x, run: x, from: []}
  - {name: w, run: x, from: [x, z], input: /big, edge: broadcast}`)
	var names string
	for _, s := range job.Stages {
		names += s.Name
	}
	if names != "zyxw" || !slices.Equal(job.Stages[3].Side, []int{2, 0}) {
		t.Errorf("got %+v", job.Stages)
	}
}

func TestErrorf(t *testing.T) {
	err := (&Job{File: "job.yaml"}).Errorf(7, "input /a: %w", fs.ErrNotExist)
	if err.Error() != "job.yaml:7: input /a: file does not exist" || !errors.Is(err, fs.ErrNotExist) || !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(wordCount))
	for _, c := range refusals {
		if len(c.text) < 1000 {
			f.Add([]byte(c.text))
		}
	}
	shape := regexp.MustCompile(`^job\.yaml:[1-9]\d*: [^\n]+$`)
	f.Fuzz(func(t *testing.T, text []byte) {
		job, err := Parse("job.yaml", text)
		if err != nil {
			if !errors.Is(err, fs.ErrInvalid) || !shape.MatchString(err.Error()) {
				t.Fatalf("malformed error: %q", err)
			}
			return
		}
		for i, s := range job.Stages {
			later := func(other int) bool { return other >= i }
			if s.Name == "" || s.Run == "" || (s.Edge == "") != (len(s.From) == 0) ||
				slices.ContainsFunc(slices.Concat(s.From, s.After), later) {
				t.Fatalf("accepted stage %d: %+v", i, s)
			}
		}
	})
}

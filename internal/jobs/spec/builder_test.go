package spec_test

import (
	"errors"
	"io/fs"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/input"
	"github.com/fallow/fallow/internal/jobs/spec"
	"github.com/fallow/fallow/internal/shipping"
	"github.com/fallow/fallow/internal/tenancy"
)

// parseBuilt parses what the client renders, and forgets the line numbers.
func parseBuilt(built *client.JobSpec) (*spec.Job, error) {
	text, err := built.YAML()
	if err != nil {
		return nil, err
	}
	job, err := spec.Parse("job.yaml", text)
	if err != nil {
		return nil, err
	}
	for i := range job.Files {
		job.Files[i].Line = 0
	}
	for i := range job.Stages {
		s := &job.Stages[i]
		s.Line, s.OutputLine = 0, 0
		for i := range s.Inputs {
			s.Inputs[i].Line = 0
		}
	}
	return job, nil
}

func TestBuiltSpecParsesBack(t *testing.T) {
	env := map[string]string{"A": "null", "B": "", "C": "010"}
	built := &client.JobSpec{
		Name: "true", Queue: "etl", Priority: -3, Env: env, Files: []string{"lib/a.py", "fallow:/m.bin#model"},
		Stages: []client.StageSpec{
			{Name: "grid", Run: "a", Sweep: []client.Parameter{{Name: "z", Values: []string{"1..3"}}, {Name: "y", Values: []string{"", "0.10"}}}},
			{Name: "fixed", Run: "b", Input: []string{"/a/*", "/{b,c}"}, Format: client.FormatText, Split: client.SplitBlocks, After: []string{"grid"}},
			{Name: "sliced", Run: "c", Input: []string{"/d"}, Record: 100, Slice: 1 << 20},
			{
				Name: "last", Run: "d", Env: env, From: []string{"fixed", "sliced"}, Edge: client.EdgeSort, Combine: "e", Broadcast: []string{"grid"},
				Tasks: 7, Cores: 0.25, Memory: 1<<30 + 1, Timeout: 90 * time.Second, Retries: new(0), Speculate: new(false),
				Output: "/out", Overwrite: true, Marker: true, Compress: "zstd",
			},
		},
	}
	usual := tenancy.Resources{MilliCores: 1000, Memory: 512 << 20}
	stages := []spec.Stage{
		{
			Name: "grid", Run: "a", Sweep: []spec.Parameter{{Name: "z", Values: []string{"1..3"}}, {Name: "y", Values: []string{"", "0.10"}}},
			Tasks: 2, Resources: usual, Retries: 2, Speculate: true,
		},
		{
			Name: "fixed", Run: "b", Inputs: []spec.Input{{Pattern: "/a/*"}, {Pattern: "/{b,c}"}}, Format: input.Format{Kind: input.Text},
			Fixed: true, After: []int{0}, Resources: usual, Retries: 2, Speculate: true,
		},
		{
			Name: "sliced", Run: "c", Inputs: []spec.Input{{Pattern: "/d"}}, Format: input.Format{Kind: input.Records, Record: 100},
			Slice: 1 << 20, Resources: usual, Retries: 2, Speculate: true,
		},
		{
			Name: "last", Run: "d", Env: env, From: []int{1, 2}, Edge: spec.Sort, Combine: "e", Side: []int{0},
			Tasks: 7, Resources: tenancy.Resources{MilliCores: 250, Memory: 1<<30 + 1}, Timeout: 90 * time.Second,
			Output: "/out", Overwrite: true, Marker: true, Compress: "zstd",
		},
	}
	files := []spec.File{{Entry: shipping.Entry{Name: "a.py", Path: "lib/a.py", Local: true}}, {Entry: shipping.Entry{Name: "model", Path: "/m.bin"}}}
	job, err := parseBuilt(built)
	if err != nil {
		t.Fatal(err)
	}
	got, want := []any{job.Name, job.Queue, job.Priority, job.Env, job.Files, job.Stages}, []any{"true", "etl", -3, env, files, stages}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestAnyBuiltCommandSurvives(t *testing.T) {
	awkward := rapid.SampledFrom(append(strings.Fields(`a ' " \ # : - ! & * | > % @ { [ , ? ~ << = --- ... null true 0x1 1e3 2001-01-01 é 😀`),
		" ", "  ", "\t", "\n", "\n", "\n\n", "\r", "\x1b", "\x7f", "\u0085", "\u00a0", "\u2028", "\ufeff", strings.Repeat("long ", 30)))
	rapid.Check(t, func(t *rapid.T) {
		for _, pieces := range rapid.SliceOfN(rapid.SliceOf(awkward), 10, 10).Draw(t, "texts") {
			text := strings.Join(pieces, "")
			if strings.TrimSpace(text) == "" {
				text += "a"
			}
			job, err := parseBuilt(&client.JobSpec{Env: map[string]string{"A": text}, Stages: []client.StageSpec{{Name: "a", Run: text}}})
			if err != nil {
				t.Fatalf("%q: %v", text, err)
			}
			if job.Stages[0].Run != text || job.Env["A"] != text {
				t.Fatalf("%q became %q and %q", text, job.Stages[0].Run, job.Env["A"])
			}
		}
	})
}

func TestBadBuiltSpecs(t *testing.T) {
	for want, s := range map[string]client.StageSpec{
		"only UTF-8":      {Name: "a", Run: "echo \xff"},
		"NUL":             {Name: "a", Run: "echo \x00"},
		"x has no values": {Name: "a", Run: "a", Sweep: []client.Parameter{{Name: "x"}}},
	} {
		_, err := parseBuilt(&client.JobSpec{Stages: []client.StageSpec{s}})
		if !errors.Is(err, fs.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

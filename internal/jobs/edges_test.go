package jobs_test

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
)

func TestTotalOrder(t *testing.T) {
	c := start(t, 3)
	var text strings.Builder
	for i := range 60_000 {
		fmt.Fprintf(&text, "%d\t%d\n", i*i%9973*(i%3), i) // a third have the key 0
	}
	c.put("/in", text.String())
	c.run(`
- {name: a, input: /in, slice: 32KiB, run: cat}
- {name: four, from: a, edge: sort, tasks: 4, run: cat, output: /four}
- {name: chosen, from: a, edge: sort, run: cat, output: /chosen}
- {name: nothing, run: 'true'}
- {name: empty, from: nothing, edge: sort, tasks: 2, run: cat, output: /empty}`, client.Succeeded)
	want := strings.Join(slices.Sorted(strings.Lines(text.String())), "")
	c.wantParts("/chosen", want)
	c.wantParts("/empty", "", "")
	parts := c.parts("/four")
	if strings.Join(parts, "") != want || slices.ContainsFunc(parts, func(part string) bool { return len(part) > len(want)/2 }) {
		t.Errorf("the parts are out of order, or uneven: %d, %d, %d and %d bytes", len(parts[0]), len(parts[1]), len(parts[2]), len(parts[3]))
	}
}

func TestTasksFollowWhatWasShuffled(t *testing.T) {
	c := start(t, 3)
	c.run(`
- {name: little, tasks: 2, run: seq 30 -1 11}
- {name: much, run: 'seq -f %0999.0f 20000'}
- {name: few, from: little, run: uniq | xargs, output: /few}
- {name: more, from: much, run: 'sort -c && echo sorted of $FALLOW_TASKS', output: /more}
- {name: all, from: much, run: wc -l, output: /all}`, client.Succeeded)
	c.wantParts("/few", "11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30\n")
	c.wantParts("/more", "sorted of 2\n", "sorted of 2\n")
	var a, b int
	if _, err := fmt.Sscan(strings.Join(c.parts("/all"), ""), &a, &b); err != nil || a+b != 20000 {
		t.Errorf("the tasks have %d and %d lines: %v", a, b, err)
	}
}

func TestCombinerAndCounters(t *testing.T) {
	c := start(t, 2)
	const sum = `awk -F'\t' '{ n[$1] += $2 } END { for (k in n) print k "\t" n[k] }'`
	c.put("/in", strings.Repeat("a\t1\nb\t2\nc\t3\n", 10_000))
	job := c.run(`
- name: a
  input: /in
  slice: 8KiB
  run: |
    awk '{ print } END { print "reporter:counter:lines,read," NR > "/dev/stderr" }'
    echo kept >&2
    test $FALLOW_ATTEMPT != 1
- name: b
  from: a
  tasks: 2
  output: /out
  combine: &sum |
    `+sum+`
  run: *sum`, client.Succeeded)
	c.wantLines("/out", "a\t10000\nb\t20000\nc\t30000\n")
	if got := job.Stages[0].Counters; !maps.Equal(got, client.Counters{"lines.read": 30_000}) {
		t.Errorf("the counters are %v", got)
	}
	equal(t, "a log", c.log(job.ID, 1), "kept\n")
	for _, a := range c.attempts(job.ID) {
		if a.Stage == "b" && a.BytesIn > 1000 {
			t.Errorf("%d bytes were shuffled to one task", a.BytesIn)
		}
	}
	failed := c.run(` [{name: a, run: echo x, retries: 0}, {name: b, from: a, run: cat, combine: exit 9}]`, client.Failed)
	contains(t, "the error", failed.Error, "its combiner: exit status 9")
}

func TestSweepBroadcastBesideAShuffleAndMarker(t *testing.T) {
	c := start(t, 2)
	c.run(`
- {name: grid, sweep: {rate: [0.10, high], depth: 1..2}, run: echo $rate/$depth, output: /grid}
- {name: side, run: echo side}
- {name: both, from: grid, broadcast: [side, grid], run: 'cat - $FALLOW_BROADCAST | wc -l', output: /both, marker: true}`, client.Succeeded)
	c.wantParts("/grid", "0.10/1\n", "0.10/2\n", "high/1\n", "high/2\n")
	for path, want := range map[string]string{"/both/part-00000": "9", "/both/_SUCCESS": ""} {
		got, err := c.read(path)
		c.Must(err)
		equal(t, path, strings.TrimSpace(got), want)
	}
}

func TestShippedFilesAndReusedContainers(t *testing.T) {
	c := start(t, 1).as("etl")
	dir := t.TempDir()
	c.Must(os.MkdirAll(filepath.Join(dir, "lib", "deep"), 0o755))
	c.Must(os.WriteFile(filepath.Join(dir, "lib", "deep", "word"), []byte("local "), 0o600))
	c.Must(os.WriteFile(filepath.Join(dir, "go.sh"), []byte("#!/bin/sh\ncat lib/deep/word model; ls | wc -l | tr -d ' '; echo spoilt >model; touch left\n"), 0o600))
	c.put("/user/etl/m.bin", "stored ")
	const text = `
files: [go.sh, lib, 'fallow:/user/etl/m.bin#model']
stages: [{name: a, tasks: 3, cores: 2, run: './go.sh; pwd >&2', output: /user/etl/out}]`
	opts := client.SubmitOptions{Files: map[string]string{"go.sh": dir + "/go.sh", "lib": dir + "/lib"}}
	id, err := c.user.SubmitWith(t.Context(), "job.yaml", []byte(text), opts)
	c.Must(err)
	c.awaitEnd(id, client.Succeeded)
	c.wantParts("/user/etl/out", "local stored 3\n", "local stored 3\n", "local stored 3\n")
	if c.log(id, 1) != c.log(id, 2) && c.log(id, 2) != c.log(id, 3) {
		t.Error("no container was used twice")
	}

	// The next job in that container finds nothing of this one.
	c.run(` [{name: a, cores: 2, run: 'test -z "$(ls)"', retries: 0}]`, client.Succeeded)

	_, err = c.user.SubmitWith(t.Context(), "job.yaml", []byte(text), opts)
	is(t, "with its output in the way", err, fs.ErrExist)
	contains(t, "without its files", fmt.Sprint(errOf(c.user.Submit(t.Context(), "job.yaml", []byte(text)))), "job.yaml:2: files: go.sh", "was not sent")
	c.Must(c.Client.MkdirAll(t.Context(), "/private", 0o700))
	is(t, "another's file", errOf(c.trySubmit(" [{name: a, run: cat}]\nfiles: [fallow:/private]")), fs.ErrPermission)
	home, err := c.user.ReadDir(t.Context(), "/user/etl")
	c.Must(err)
	equal(t, "entries left in the user's home", len(home), 2)
}

func TestStragglerGetsATwin(t *testing.T) {
	c := start(t, 2)
	job := c.run(` [{name: a, tasks: 3, output: /out, run: 'echo $FALLOW_TASK; test $FALLOW_ATTEMPT != 1 || `+hang+`'}]`, client.Succeeded)
	c.wantAttempts(job.ID, "a cancelled, a succeeded, a succeeded, a succeeded")
	c.wantParts("/out", "0\n", "1\n", "2\n")
	if attempts := c.attempts(job.ID); !attempts[3].Speculative || attempts[3].Node == attempts[0].Node {
		t.Errorf("the twin of %+v is %+v", attempts[0], attempts[3])
	}
}

func TestLostShuffleOutputIsRedoneAllAtOnce(t *testing.T) {
	c := start(t, 2)
	id := c.submit(`
- {name: first, tasks: 3, run: 'echo $FALLOW_TASK; echo reporter:counter:runs,1 >&2'}
- {name: second, from: first, tasks: 2, run: cat}
- {name: last, from: second, cores: 8, run: xargs, output: /out}`)
	c.await(id, func(j *client.Job) bool { return j.Stages[1].Succeeded == 2 })
	c.Must(c.StopNode("n2"))
	c.Must(c.Reimage(t.Context(), "n1"))
	c.Must(c.Reimage(t.Context(), "n2"))
	// No reader has run, so none has missed anything.
	c.await(id, func(j *client.Job) bool { return j.Stages[1].Failed >= 2 && j.Stages[1].Succeeded == 2 })
	c.addLargeNode()
	job := c.awaitEnd(id, client.Succeeded)
	c.wantParts("/out", "0 1 2\n")
	if first, last := job.Stages[0], job.Stages[2]; first.Counters["runs"] != 3 || first.Failed < 3 || last.Failed != 0 {
		t.Errorf("the stages are %+v", job.Stages)
	}
	contains(t, "the first attempt", c.attempts(id)[0].Error, "its output was lost")
}

func TestStreamedTaskIsRedoneWithTheSameInput(t *testing.T) {
	c := start(t, 3)
	text := numbered(1000)
	c.put("/in", text)
	replicas := func() []string {
		paths, err := filepath.Glob(filepath.Join(c.NodeDir("*"), "blocks", "??", "*_*"))
		c.Must(err)
		return paths
	}
	input := replicas()
	id := c.submit(`
- {name: a, input: /in, slice: 16KiB, run: cat}
- {name: b, from: a, tasks: 2, cores: 8, retries: 0, run: cat, output: /out}`)
	c.await(id, func(j *client.Job) bool { return j.Stages[0].Succeeded == j.Stages[0].Tasks })
	c.Must(c.StopServer())
	c.Must(c.StartServer(t.Context()))
	for _, path := range replicas() {
		if !slices.Contains(input, path) {
			c.Must(os.Remove(path))
		}
	}
	c.addLargeNode()
	c.awaitEnd(id, client.Succeeded)
	c.wantLines("/out", text)
}

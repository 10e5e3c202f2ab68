package jobs_test

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/client"
)

func TestEachLineOfInputCountsOnce(t *testing.T) {
	c := start(t, 3)
	var long strings.Builder
	for i := range 300 {
		fmt.Fprintf(&long, "%d %s\n", i, strings.Repeat("x", i%7*i%200))
	}
	long.WriteString(strings.Repeat("longer than a block ", 500) + "\n")
	c.Must(c.write("/in/blocks", long.String(), &client.CreateOptions{BlockSize: 4096}))
	c.put("/in/deep/with space", "no newline")
	c.put("/in/empty", "")
	c.put("/more/a.txt", "crlf\r\n\n\x00\xff\n")
	c.put("/more/b.log", "left out\n")
	want := long.String() + "no newline\ncrlf\r\n\n\x00\xff\n"

	job := c.run(`
- {name: chosen, run: cat, input: [/in, /more/*.txt, /in/blocks], output: /chosen}
- {name: stated, run: cat, input: [/in, /more/*.txt], output: /stated, tasks: 7}
- {name: nothing, run: wc -l | tr -d ' ', input: /in/empty, output: /nothing}`, client.Succeeded)

	read := map[string]int{}
	for _, a := range c.attempts(job.ID) {
		read[a.Stage] += int(a.BytesIn)
	}
	c.wantLines("/chosen", want)
	if got := strings.Join(c.parts("/stated"), ""); got != want {
		t.Errorf("the %d bytes of output are not the %d of input, in order", len(got), len(want))
	}
	for _, stage := range []string{"chosen", "stated"} {
		equal(t, "bytes in to "+stage, read[stage], len(want))
	}
	equal(t, "parts", len(c.parts("/stated")), 7)
	c.wantParts("/nothing", "0\n")
}

func TestShuffleSpillsAndSorts(t *testing.T) {
	c := start(t, 3)
	// Each producer writes more than the quarter of its memory that its sorter has.
	const keys = 20000
	c.run(fmt.Sprintf(`
- name: a
  tasks: 2
  memory: 16MiB
  run: awk 'BEGIN { for (k = %d; k > 0; k--) printf "%%d\t%%0300d\n", k, 0 }'
- {name: b, run: 'printf "7\tfrom b"'}
- {name: c, from: [a, b], tasks: 3, run: cut -f1, output: /out}`, keys), client.Succeeded)

	seen := map[string]int{}
	for i, part := range c.parts("/out") {
		lines := strings.Fields(part)
		if len(lines) == 0 || !slices.IsSorted(lines) {
			t.Fatalf("part %d is empty or out of order", i)
		}
		here := map[string]int{}
		for _, key := range lines {
			here[key]++
		}
		for key, n := range here {
			if seen[key] > 0 {
				t.Fatalf("key %s is in two parts", key)
			}
			seen[key] = n
		}
	}
	equal(t, "keys", len(seen), keys)
	seen["7"]--
	for key, n := range seen {
		if n != 2 {
			t.Fatalf("key %s has %d lines from stage a, want 2", key, n)
		}
	}
}

func TestBroadcastOneToOneAndAfter(t *testing.T) {
	c := start(t, 3)
	c.put("/in", "x\ny\n")
	job := c.run(`
- {name: a, tasks: 2, run: 'echo z$FALLOW_TASK; printf a$FALLOW_TASK', output: /a}
- {name: b, tasks: 2, run: echo b$FALLOW_TASK}
- {name: all, from: [a, b], edge: broadcast, tasks: 2, run: xargs, output: /all}
- {name: paired, from: [a, b], edge: one-to-one, run: xargs, output: /paired}
- {name: joined, from: b, edge: broadcast, input: /in, tasks: 2, run: 'cat - "$FALLOW_BROADCAST" | xargs', output: /joined}
- {name: last, after: [all, paired, joined], run: cat, output: /last}`, client.Succeeded)

	c.wantParts("/a", "z0\na0", "z1\na1")
	c.wantParts("/all", "z0 a0 z1 a1 b0 b1\n", "z0 a0 z1 a1 b0 b1\n")
	c.wantParts("/paired", "z0 a0 b0\n", "z1 a1 b1\n")
	c.wantParts("/joined", "x b0 b1\n", "y b0 b1\n")
	c.wantParts("/last", "")
	attempts := c.attempts(job.ID)
	equal(t, "the last to start", attempts[len(attempts)-1].Stage, "last")
}

func TestTaskKnowsWhoItIsAndNeedNotReadItsInput(t *testing.T) {
	c := start(t, 1)
	c.put("/in", strings.Repeat("more than a pipe holds\n", 100_000))
	job := c.run(`
- name: greet
  tasks: 1
  input: /in
  run: echo $FALLOW_JOB $FALLOW_STAGE $FALLOW_TASK/$FALLOW_TASKS $FALLOW_NODE $A $B
  env: {B: stage}
env: {A: job, B: job}`, client.Succeeded)
	equal(t, "the log", c.log(job.ID, 1), job.ID+" greet 0/1 n1 job stage\n")
}

func TestOutputsAppearTogetherOrNotAtAll(t *testing.T) {
	c := start(t, 1)
	c.put("/first/old", "old\n")
	id := c.submit(`
- {name: a, run: echo a, output: /first, overwrite: true}
- {name: b, run: echo b, output: /new/second}
- {name: c, run: echo c, output: /third, after: [a, b], cores: 8}`)
	untouched := func() {
		t.Helper()
		c.Must(errOf(c.read("/first/old")))
		c.wantAbsent("/first/part-00000")
		c.wantAbsent("/new")
	}
	c.await(id, func(j *client.Job) bool { return j.Stages[0].Succeeded+j.Stages[1].Succeeded == 2 })
	untouched()

	c.put("/third/in the way", "")
	c.addLargeNode()
	contains(t, "the error", c.awaitEnd(id, client.Failed).Error, `stage "c": output /third: it already exists`)
	untouched()
	c.wantAbsent("/third/part-00000")
	c.wantAbsent("/.fallow/jobs/1")
}

func TestOverwrite(t *testing.T) {
	c := start(t, 1)
	c.run(` [{name: a, run: echo one, tasks: 2, output: /out}]`, client.Succeeded)

	_, err := c.trySubmit("\n- {name: a, run: echo two, output: /out}")
	is(t, "without overwrite", err, fs.ErrExist)
	contains(t, "the refusal", fmt.Sprint(err), "job.yaml:2:", "overwrite: true")

	c.run(` [{name: a, run: echo two; false, retries: 0, output: /out, overwrite: true}]`, client.Failed)
	c.wantParts("/out", "one\n", "one\n")

	c.run(` [{name: a, run: tr a-z A-Z, input: /out, output: /out, overwrite: true}]`, client.Succeeded)
	c.wantParts("/out", "ONE\nONE\n")
}

func TestInputIsWhatItWasAtSubmission(t *testing.T) {
	c := start(t, 1)
	submit := func(name string) string {
		c.put("/in/"+name, "old\n")
		return c.submit(fmt.Sprintf(` [{name: a, run: cat; true, input: /in/%s, output: /out/%[1]s, cores: 8, retries: 0}]`, name))
	}
	grown, replaced, removed := submit("grown"), submit("replaced"), submit("removed")
	w, err := c.user.Append(t.Context(), "/in/grown")
	c.Must(err)
	c.Must(errOf(w.Write([]byte("new\n"))))
	c.Must(w.Close())
	c.put("/in/replaced", "new\n")
	c.Must(c.user.Remove(t.Context(), "/in/removed"))
	c.addLargeNode()

	c.awaitEnd(grown, client.Succeeded)
	c.wantParts("/out/grown", "old\n")
	contains(t, "the error", c.awaitEnd(replaced, client.Failed).Error, "/in/replaced has been replaced")
	contains(t, "the error", c.awaitEnd(removed, client.Failed).Error, "/in/removed", "does not exist")
}

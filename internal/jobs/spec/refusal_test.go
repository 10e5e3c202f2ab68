package spec

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
)

// with returns a spec whose second stage has the given lines, from line 5 on.
func with(lines ...string) string {
	return "stages:\n  - {name: split, run: cat, tasks: 2, output: /out/a}\n  - name: count\n    run: wc\n    " +
		strings.Join(lines, "\n    ") + "\n"
}

// run returns a spec with the given command on line 3.
func run(command string) string {
	return "stages:\n  - name: a\n    run: " + command + "\n    tasks: 1\n"
}

func aliasBomb() string {
	text := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 30; i++ {
		text += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 10))
	}
	return text
}

var refusals = []struct{ text, want string }{
	// The text.
	{"# nothing\n", `1: the spec is empty`},
	{strings.Repeat("#", MaxSize+1), `1: the spec is larger than 1 MiB`},
	{run("echo caf\xe9"), `3: this line is not valid UTF-8`},
	{run("echo \x1b"), `3: this line holds the control character U+001B`},
	{"stages:\n\t- name: a\n\t  run: b\n", `2: this line is indented with a tab`},
	{"stages:\n  - name: a\n\trun: b\n  - name: c\n", `3: this line is indented with a tab`},
	{"stages:\n  - name: a\n\u00a0\u00a0\u00a0\u00a0run: b\n", `3: this line is indented with no-break spaces`},
	{with("tasks: 1") + "   cores: 1\n    retries: 1\n", `6: not valid YAML: did not find expected '-' indicator`},
	{with(`output: "/a`, "tasks: 1"), `5: not valid YAML: found unexpected end of stream`},
	{with("tasks: *n", "cores: 1"), `5: not valid YAML: unknown anchor 'n'`},
	{run("b") + "---\n" + run("c"), `5: a second YAML document`},
	{"```yaml\n" + run("b") + "```", `1: this line is a Markdown code fence`},
	{"// nightly\n{\n\"name\": \"a\"}", `1: comments start with #`},
	{"name:\u00a0a\n" + run("b"), `1: a no-break space (U+00A0) follows the colon`},
	{aliasBomb(), `7: aliases expand the spec to more than 4 MiB`},
	{"stages:\n  - &a {<<: *a}", `2: alias *a is inside what it refers to`},

	// Its shape.
	{"- name: a", `1: a job needs lines of "key: value", but has a list`},
	{"name: a", `1: the job has no "stages"`},
	{"stages: []", `1: stages is an empty list`},
	{"stages:\n  name: a", `1: stages needs a list`},
	{"stages:\n  - wc", `2: a stage needs lines of "key: value", but has a single value`},
	{"stages:\n" + strings.Repeat("  - {name: a, run: b}\n", MaxStages+1), `1002: a job may have at most 1000 stages`},
	{"stage: []", `1: unknown key "stage"; did you mean "stages"?`},
	{run("b") + "output: /a", `5: key "output" belongs to a stage`},
	{run("b") + "priority: high", `5: priority: "high" is not a whole number from -1000 to 1000`},
	{run("b") + "queue: [a, b]", `5: queue needs a single value`},
	{with("priority: 1"), `5: key "priority" belongs to`},
	{with("format: line"), `5: format: "line" is unknown; did you mean "lines"?`},
	{with("format: text"), `5: stage "count" has "format" but no "input"`},
	{with("input: /a\n    format: records"), `6: stage "count" reads records, but has no "record"`},
	{with("input: /a\n    format: text\n    record: 9"), `7: stage "count" has "record", which needs "format: records"`},
	{with("input: /a\n    format: whole\n    tasks: 2"), `7: stage "count" has a task for each whole file`},
	{with("input: /a\n    slice: 1MiB\n    tasks: 2"), `6: stage "count" has both "slice" and "tasks"`},
	{with("input: /a\n    slice: 10"), `6: slice: "10" is not a size from 1 KiB to 64 MiB`},
	{with("combine: uniq"), `5: stage "count" has "combine", which belongs on the stage that reads a shuffle`},
	{with("marker: true"), `5: stage "count" has "marker" but no "output"`},
	{with("broadcast: splt"), `5: stage "count" reads from "splt"; did you mean "split"?`},
	{with("sweep: {a: 1..200, b: 1..200}"), `5: sweep: with b there are over 10000 combinations`},
	{with("sweep: {a: 5..1}"), `5: sweep: a has no values`},
	{with("sweep: {a-b: [1]}"), `5: sweep: "a-b" is not a variable name`},
	{with("sweep: {a: [1]}\n    tasks: 2"), `5: stage "count" has a task for each combination`},
	{run("b") + "files: [a/x, b/x]", `5: files has two entries named "x"`},
	{run("b") + "files: ['a#../b']", `5: files: "a#../b" gives tasks no plain name`},
	{run("b") + "files: [fallow:model]", `5: files: "fallow:model" needs a path from the root`},
	{with("form: split"), `5: unknown key "form"; did you mean "from"?`},
	{with("TASKS: 1"), `5: unknown key "TASKS"; did you mean "tasks"?`},
	{with("reducer: x"), `5: unknown key "reducer"; the keys here are: name, run, input,`},
	{with("run: cat"), `5: key "run" is given twice; the first is on line 4`},
	{with("[a]: b"), `5: expected a key, but found a list`},
	{with("<<: 3"), `5: << needs lines of "key: value"`},
	{"stages:\n  - run: b", `2: this stage has no "name"`},
	{"stages:\n  - name: a", `2: stage "a" has no "run" command`},

	// Commands that YAML would change.
	{run(""), `3: run has no value`},
	{run("echo a: b"), `3: not valid YAML: mapping values are not allowed in this context; put the command on its own line`},
	{run("[ -f x ]"), `3: run needs a single value, but has a list; put the command`},
	{run("! grep -q x"), `3: run starts with !`},
	{run("sed 's/ #.*//'"), `3: run is cut short at #`},
	{run("!grep x"), `3: run starts with !`},
	{run(`"tr '\0' x"`), `3: run holds a NUL`},
	{run(strings.Repeat("x", maxArgument)), `3: run must be shorter than 128 KiB`},

	// Values.
	{`name: "a\nb"`, `1: name: "a\nb" holds a control character`},
	{with("tasks: 0"), `5: tasks: "0" is not a whole number from 1 to 10000`},
	{with("tasks: 10001"), `5: tasks: "10001" is not`},
	{with("tasks: 2.5"), `5: tasks: "2.5" is not`},
	{with("retries: 101"), `5: retries: "101" is not a whole number from 0 to 100`},
	{with("cores: 0"), `5: cores: "0" is not a number from 0.001 to 1024`},
	{with("cores: NaN"), `5: cores: "NaN" is not`},
	{with("cores: 0,5"), `5: cores: "0,5" is not`},
	{with("memory: 512"), `5: memory: 512 means bytes, too few to run a command; add a unit, as in 512MiB`},
	{with("memory: 1k"), `5: memory: "1k" is too little`},
	{with("memory: 1P"), `5: memory: "1P" is more than the limit of 16 TiB`},
	{with("memory: lots"), `5: memory: "lots" is not a size`},
	{with("timeout: 30"), `5: timeout: "30" is not a length of time`},
	{with("timeout: -1s"), `5: timeout: "-1s" is not`},
	{with("overwrite: maybe"), `5: overwrite: "maybe" is neither`},
	{with("overwrite: true"), `5: stage "count" has "overwrite" but no "output"`},
	{with("env: [A=b]"), `5: env needs lines of "key: value", but has a list`},
	{with("env: {A: null}"), `5: env: A is null`},
	{with("env: {1A: b}"), `5: env: "1A" is not a variable name`},
	{with("env: {FALLOW_JOB: b}"), `5: env: FALLOW_JOB is reserved`},
	{with("env: {A: " + strings.Repeat("x", maxArgument) + "}"), `5: env: A must be shorter than 128 KiB`},

	// Paths.
	{with("input:", "  - /a", "  - books"), `7: input: "books" is not an absolute path`},
	{with("input: /a/[b"), `5: input: pattern "/a/[b" has a [ without a ]`},
	{with("input: []"), `5: input is an empty list`},
	{with("output:"), `5: output has no value`},
	{with("output: out"), `5: output: "out" is not an absolute path`},
	{with("output: /b/.."), `5: output: "/b/.." holds ".."`},
	{with("output: //."), `5: output: / is the whole file system`},
	{with("output: /b/*"), `5: output: "/b/*" must name one folder`},
	{with("output: /out/a/"), `5: output /out/a of stage "count" overlaps output /out/a of stage "split" on line 2`},
	{with("output: /out/a/b"), `5: output /out/a/b of stage "count" overlaps`},
	{with("output: /out"), `5: output /out of stage "count" overlaps`},

	// The graph.
	{with("from: splt"), `5: stage "count" reads from "splt"; did you mean "split"?`},
	{with("after: load"), `5: stage "count" runs after "load"; the other stages are: split`},
	{with("from: [split, split]"), `5: from names "split" twice`},
	{with("from: split", "edge: one_to_one"), `6: edge: "one_to_one" is unknown; did you mean "one-to-one"?`},
	{with("edge: shuffle"), `5: stage "count" has an "edge" but no "from"`},
	{with("input: /a", "from: split"), `6: stage "count" has both "input" and "from"`},
	{with() + "  - {name: split, run: x}", `6: stage "split" is defined twice; the first is on line 2`},
	{with("from: count"), `5: stages form a cycle, each waiting for the next: "count" -> "count"`},
	{
		with("from: b") + "  - {name: b, run: x, from: c}\n  - {name: c, run: x, after: count}",
		`7: stages form a cycle, each waiting for the next: "c" -> "count" -> "b" -> "c"`,
	},
	{
		with("from: split", "edge: one-to-one") + "  - {name: c, run: x, from: count, edge: one-to-one, tasks: 3}",
		`7: the one-to-one edge into stage "c" needs equal numbers of tasks, but "c" has 3 and "split" has 2`,
	},
	{
		with("from: [split, c]", "edge: one-to-one") + "  - {name: c, run: x}",
		`5: the one-to-one edge into stage "count" needs equal numbers of tasks, but "split" has 2 and "c" has 1`,
	},
}

func TestRefusals(t *testing.T) {
	for _, c := range refusals {
		_, err := Parse("job.yaml", []byte(c.text))
		if want := "job.yaml:" + c.want; !errors.Is(err, fs.ErrInvalid) || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.200s\n got %v\nwant %s", c.text, err, want)
		}
	}
}

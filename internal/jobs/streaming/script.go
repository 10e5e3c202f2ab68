package streaming

import (
	"fmt"
	"regexp"
	"strings"
)

// A step is one command of a pipeline.
type step struct {
	command string
	program bool // it is the user's
}

// tool returns a step that works on bytes, whatever locale the user's programs have.
func tool(words ...string) step { return step{command: "LC_ALL=C " + shellWords(words)} }

func awk(program string) step { return tool("awk", "\n"+strings.TrimSpace(program)+"\n") }

// A pipeline is a shell pipeline that fails if any of its steps does.
type pipeline []step

// String does without pipefail, which not every sh has: a step that fails writes its
// status to descriptor 3. A program may stop reading, and so SIGPIPE is no failure in
// a tool; whatever follows the tool answers for that.
func (p pipeline) String() string {
	switch {
	case len(p) == 0:
		return "cat"
	case len(p) == 1 && !p[0].program:
		return p[0].command
	}
	var steps []string
	for i, s := range p {
		report := "echo $? >&3"
		if !s.program && i < len(p)-1 {
			report = "{ set -- $?; [ $1 = 141 ] || echo $1 >&3; }"
		}
		steps = append(steps, fmt.Sprintf("{ %s 3>&- 4>&- || %s; }", s.command, report))
	}
	return "exec 4>&1\nset -- $({\n" + strings.Join(steps, " |\n") + " >&4\n} 3>&1)\nexit ${1:-0}\n"
}

// A role is what a program does in a job.
type role int

const (
	mapTask role = iota
	combineTask
	reduceTask
)

// identity sets the variables that tell a task which it is, given its type and
// whether that is a map. Hadoop's ids hold the time when the cluster started.
const identity = `set -- "$(printf 0_%%04d "${FALLOW_JOB#job-}")" "$(printf %s_%%06d "$FALLOW_TASK")"
export mapreduce_job_id="job_$1" mapred_job_id="job_$1"
export mapreduce_task_id="task_$1_$2" mapred_tip_id="task_$1_$2"
export mapreduce_task_attempt_id="attempt_$1_$2_$FALLOW_ATTEMPT" mapred_task_id="attempt_$1_$2_$FALLOW_ATTEMPT"
export mapreduce_task_partition="$FALLOW_TASK" mapred_task_partition="$FALLOW_TASK"
export mapreduce_task_ismap=%t mapred_task_is_map=%[2]t
`

const inputVariables = `[ -z "$FALLOW_INPUT" ] || export mapreduce_map_input_file="$FALLOW_INPUT" map_input_file="$FALLOW_INPUT"
[ -z "$FALLOW_INPUT_OFFSET" ] || export mapreduce_map_input_start="$FALLOW_INPUT_OFFSET" map_input_start="$FALLOW_INPUT_OFFSET"
[ -z "$FALLOW_INPUT_LENGTH" ] || export mapreduce_map_input_length="$FALLOW_INPUT_LENGTH" map_input_length="$FALLOW_INPUT_LENGTH"
`

// Hadoop throws away what a reducer prints if it had no input. The byte that
// stopIfEmpty takes is put back by cat.
const (
	firstByte   = ".fallow-first"
	stopIfEmpty = "dd bs=1 count=1 of=" + firstByte + " 2>/dev/null || exit\n[ -s " + firstByte + " ] || exit 0\n"
)

// script returns the command of a task that runs one of the user's programs in p.
func (t *translator) script(r role, p pipeline) string {
	setup := fmt.Sprintf(identity, "m", true) + inputVariables
	if r == reduceTask {
		setup = fmt.Sprintf(identity, "r", false)
	}
	if r != mapTask {
		setup, p = stopIfEmpty+setup, append(pipeline{tool("cat", firstByte, "-")}, p...)
	}
	if r != combineTask { // which runs where its mapper has
		setup += t.cargo.unpack
	}
	return setup + p.String()
}

var javaClass = regexp.MustCompile(`^([a-z]\w*\.){2,}[A-Z][\w$]*$`)

// program returns the step that runs a command line as Hadoop does: without a shell,
// and looking in the task's folder before PATH.
func (t *translator) program(flag, line string) (step, error) {
	words := splitWords(line)
	switch {
	case len(words) == 0:
		return step{}, fmt.Errorf("%s %q names no program", flag, line)
	case t.cargo.files[words[0]]:
		words[0] = "./" + words[0]
	case javaClass.MatchString(line):
		return step{}, fmt.Errorf("%s %s: Java classes are not supported", flag, line)
	}
	command := "(exec " + shellWords(words) + ")" // exec passes over the shell's own commands
	if !t.strict {
		// 126 and 127 say that it never started.
		command = "(" + command + "; set -- $?; [ $1 != 126 ] && [ $1 != 127 ] || exit $1)"
	}
	return step{command, true}, nil
}

var word = regexp.MustCompile(`'([^']*)'?|"([^"]*)"?|([^ '"]+)`)

// splitWords splits at spaces outside quotes. Unlike in a shell, a quote also ends a
// word, empty words are dropped, and a backslash is a character like any other.
func splitWords(line string) (words []string) {
	for _, m := range word.FindAllStringSubmatch(line, -1) {
		if w := m[1] + m[2] + m[3]; w != "" {
			words = append(words, w)
		}
	}
	return words
}

var plainWord = regexp.MustCompile(`^[\w./,-]+$`)

func shellWords(words []string) string {
	var quoted []string
	for _, w := range words {
		if !plainWord.MatchString(w) {
			w = "'" + strings.ReplaceAll(w, "'", `'\''`) + "'"
		}
		quoted = append(quoted, w)
	}
	return strings.Join(quoted, " ")
}

// awkString returns s as a literal of awk's.
func awkString(s string) string {
	var b strings.Builder
	for _, c := range []byte(s) {
		switch {
		case c == '\t':
			b.WriteString(`\t`)
		case c < ' ' || c > '~' || c == '"' || c == '\'' || c == '\\':
			fmt.Fprintf(&b, `\%03o`, c)
		default:
			b.WriteByte(c)
		}
	}
	return `"` + b.String() + `"`
}

// Package transcript tests state machines by replaying text files.
//
// A line at the margin is a command, or a comment if it starts with #. The
// indented lines below a command are what the machine said in response. Running
// the tests with -update rewrites those, to be reviewed as a diff.
package transcript

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/diff"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// A Command is one line: a name, then arguments and KEY=VALUE options in any order.
type Command struct {
	Name    string
	Args    []string
	Options map[string]string

	t     *testing.T
	where string
	out   *[]byte
}

// Run replays each file that matches pattern as a subtest, on a new player from start.
func Run(t *testing.T, pattern string, start func() (play func(*Command))) {
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("no transcripts: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			got := replay(t, path, string(want), start())
			if *update {
				if err := os.WriteFile(path, got, 0o644); err != nil {
					t.Fatal(err)
				}
			} else if d := diff.Diff(path, want, "got", got); d != nil {
				t.Errorf("%s\nIf the change is right, run with -update.", d)
			}
		})
	}
}

func replay(t *testing.T, path, text string, play func(*Command)) (out []byte) {
	number := 0
	for line := range strings.Lines(text) {
		if number++; line[0] == ' ' {
			continue
		}
		out = append(out, strings.TrimSuffix(line, "\n")+"\n"...)
		words := strings.Fields(line)
		if len(words) == 0 || line[0] == '#' {
			continue
		}
		c := &Command{Name: words[0], Options: map[string]string{}, t: t, where: fmt.Sprint(path, ":", number), out: &out}
		for _, word := range words[1:] {
			if key, value, ok := strings.Cut(word, "="); ok {
				c.Options[key] = value
			} else {
				c.Args = append(c.Args, word)
			}
		}
		play(c)
	}
	return out
}

// Say adds a line to the response.
func (c *Command) Say(format string, args ...any) {
	*c.out = fmt.Appendf(*c.out, "  "+format+"\n", args...)
}

// Must fails the test, naming the command's line, if err is not nil.
func (c *Command) Must(err error) {
	if err != nil {
		c.t.Fatalf("%s: %v", c.where, err)
	}
}

// Unknown fails the test, for a command that the player does not have.
func (c *Command) Unknown() { c.Must(fmt.Errorf("unknown command %q", c.Name)) }

// Int parses a whole number. Like Float and Duration, it takes "" for zero.
func (c *Command) Int(s string) int {
	n, err := strconv.Atoi(cmp.Or(s, "0"))
	c.Must(err)
	return n
}

// Float parses a number.
func (c *Command) Float(s string) float64 {
	x, err := strconv.ParseFloat(cmp.Or(s, "0"), 64)
	c.Must(err)
	return x
}

// Duration parses a length of time.
func (c *Command) Duration(s string) time.Duration {
	d, err := time.ParseDuration(cmp.Or(s, "0"))
	c.Must(err)
	return d
}

// List returns the items of an option, which commas separate.
func (c *Command) List(option string) []string {
	return strings.FieldsFunc(c.Options[option], func(r rune) bool { return r == ',' })
}

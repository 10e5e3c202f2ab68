package cli

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/jobs/sql/script"
)

// historySize is how many entries are kept. The file is cut back when it has twice that.
const historySize = 1000

// A history file that does not start with a line like this has format 1.
const historyMark = "fallow history %d"

// A sqlHistory is what has been typed at this prompt and earlier ones. Its file has an
// entry in quotes on each line, and is appended to, so that prompts can share it.
type sqlHistory struct {
	path     string // empty once it has failed
	entries  []string
	warnings io.Writer
}

func loadHistory(warnings io.Writer) *sqlHistory {
	h := &sqlHistory{warnings: warnings}
	h.check(h.load())
	return h
}

func (h *sqlHistory) check(err error) {
	if err != nil {
		fmt.Fprintf(h.warnings, "fallow: the history will not be saved: %v\n", err)
		h.path = ""
	}
}

func (h *sqlHistory) load() error {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return err
		}
		state = filepath.Join(home, ".local", "state")
	}
	h.path = filepath.Join(state, "fallow", "sql_history")
	text, err := os.ReadFile(h.path)
	if errors.Is(err, fs.ErrNotExist) {
		return os.MkdirAll(filepath.Dir(h.path), 0o700)
	}
	lines := strings.SplitAfter(string(text), "\n")
	var format int
	if _, _ = fmt.Sscanf(lines[0], historyMark, &format); format > 1 {
		return fmt.Errorf("%s has format %d, from a newer release", h.path, format)
	}
	recent := lines[max(len(lines)-historySize-1, 0):]
	for _, line := range recent {
		if entry, err := strconv.Unquote(strings.TrimSpace(line)); err == nil {
			h.entries = append(h.entries, entry)
		}
	}
	if len(lines) > 2*historySize {
		return os.WriteFile(h.path, []byte(strings.Join(recent, "")), 0o600)
	}
	return err
}

// Add ignores the single lines that the editor offers: record takes whole statements.
func (*sqlHistory) Add(string) {}

func (h *sqlHistory) Len() int { return len(h.entries) }

func (h *sqlHistory) At(age int) string { return h.entries[len(h.entries)-1-age] }

func (h *sqlHistory) record(text string) {
	entry := oneLine(text)
	if h.Len() > 0 && h.At(0) == entry {
		return
	}
	if h.entries = append(h.entries[max(h.Len()+1-historySize, 0):], entry); h.path == "" {
		return
	}
	f, err := os.OpenFile(h.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err == nil {
		_, err = fmt.Fprintln(f, strconv.Quote(entry))
		err = errors.Join(err, f.Close())
	}
	h.check(err)
}

// oneLine joins the lines of some SQL, without the comments that would swallow the rest.
func oneLine(text string) string {
	tokens, err := script.NewText("", text).Tokens()
	if err != nil {
		return text
	}
	var b strings.Builder
	for i, t := range tokens {
		if i > 0 && t.Start > tokens[i-1].End {
			b.WriteByte(' ')
		}
		b.WriteString(text[t.Start:t.End])
	}
	return b.String()
}

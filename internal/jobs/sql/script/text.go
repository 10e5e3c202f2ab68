package script

import (
	"fmt"
	"io/fs"
	"slices"
	"sort"
	"strings"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
)

// A Text is SQL that knows where in a file each of its bytes came from, however it has
// been cut and changed since.
type Text struct {
	file  *file
	sql   string
	marks []mark // in order; the first is at 0
}

type file struct{ name, content string }

// A mark starts a run of bytes that are the file's from some offset on, or else were
// put in at that offset.
type mark struct {
	at, from int
	added    bool
}

// NewText returns all of a file.
func NewText(name, content string) Text {
	return Text{&file{name, content}, content, []mark{{}}}
}

func (t Text) String() string { return t.sql }

// Empty reports whether there is no text.
func (t Text) Empty() bool { return t.sql == "" }

// marksUpTo counts the marks at or before offset.
func (t Text) marksUpTo(offset int) int {
	return sort.Search(len(t.marks), func(i int) bool { return t.marks[i].at > offset })
}

func (t Text) markAt(offset int) mark {
	m := t.marks[t.marksUpTo(offset)-1]
	if !m.added {
		m.from += offset - m.at
	}
	m.at = offset
	return m
}

// Slice returns the bytes from start up to end.
func (t Text) Slice(start, end int) Text {
	part := Text{t.file, t.sql[start:end], []mark{t.markAt(start)}}
	if start < end {
		part.marks = append(part.marks, t.marks[t.marksUpTo(start):t.marksUpTo(end-1)]...)
	}
	for i := range part.marks {
		part.marks[i].at -= start
	}
	return part
}

// Join returns t followed by more of the same file.
func (t Text) Join(more ...Text) Text {
	sql, marks := []byte(t.sql), slices.Clone(t.marks)
	for _, next := range more {
		if n := len(marks); marks[n-1].at == len(sql) {
			marks = marks[:n-1]
		}
		for _, m := range next.marks {
			marks = append(marks, mark{m.at + len(sql), m.from, m.added})
		}
		sql = append(sql, next.sql...)
	}
	return Text{t.file, string(sql), marks}
}

// An Edit puts other SQL in the place of the bytes from Start up to End.
type Edit struct {
	Start, End int
	With       string
}

// Edit returns t with edits, which must not overlap.
func (t Text) Edit(edits ...Edit) Text {
	var parts []Text
	done := 0
	for _, e := range slices.SortedStableFunc(slices.Values(edits), func(a, b Edit) int { return a.Start - b.Start }) {
		parts, done = append(parts, t.Slice(done, e.Start), Text{t.file, e.With, []mark{{0, t.markAt(e.Start).from, true}}}), e.End
	}
	return t.Slice(0, 0).Join(append(parts, t.Slice(done, len(t.sql)))...)
}

// Wrap returns t between two pieces of SQL.
func (t Text) Wrap(before, after string) Text {
	return t.Edit(Edit{0, 0, before}, Edit{len(t.sql), len(t.sql), after})
}

// Line returns the line of the file on which t starts.
func (t Text) Line() int { return 1 + strings.Count(t.file.content[:t.markAt(0).from], "\n") }

// Errorf returns an error about the byte at offset, which reads "file:line:column:
// cause" and then points at it. It matches fs.ErrInvalid, unless it wraps an error
// with %w.
func (t Text) Errorf(offset int, format string, args ...any) error {
	const shown = 60 // characters on either side
	at := t.markAt(min(max(offset, 0), len(t.sql))).from
	before, after := t.file.content[:at], t.file.content[at:]
	line := 1 + strings.Count(before, "\n")
	before = before[strings.LastIndexByte(before, '\n')+1:]
	after, _, _ = strings.Cut(after, "\n")
	column := 1 + utf8.RuneCountInString(before)

	left, right := []rune(strings.ReplaceAll(before, "\t", " ")), []rune(strings.ReplaceAll(strings.TrimRight(after, "\r"), "\t", " "))
	left, right = left[max(len(left)-shown, 0):], right[:min(len(right), shown)]
	cause := fmt.Errorf(format, args...)
	if !strings.Contains(format, "%w") {
		cause = fault.Newf(fs.ErrInvalid, "%v", cause)
	}
	return fmt.Errorf("%s:%d:%d: %w\n  %s%s\n  %*s^", t.file.name, line, column, cause, string(left), string(right), len(left), "")
}

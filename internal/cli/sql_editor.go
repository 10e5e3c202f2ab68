package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"unicode"

	"golang.org/x/term"
)

// errAbandoned says that Ctrl-C ended a line.
var errAbandoned = errors.New("abandoned")

// An editor reads lines from a terminal, which is raw only while it does.
type editor struct {
	io.Writer
	fd       int
	keys     *bufio.Reader
	terminal *term.Terminal

	abandoned bool
}

func newEditor(fd int, keys io.Reader, screen io.Writer, past term.History) *editor {
	e := &editor{Writer: screen, fd: fd, keys: bufio.NewReader(keys)}
	e.terminal = term.NewTerminal(e, "")
	e.terminal.History, e.terminal.AutoCompleteCallback = past, keepDroppedKeys
	return e
}

// keepDroppedKeys inserts what x/term would silently leave out: tabs, and whatever
// follows the first 4,096 characters of a line.
func keepDroppedKeys(line string, at int, key rune) (string, int, bool) {
	if key == '\t' {
		key = ' '
	} else if len(line) < 4096 || !unicode.IsGraphic(key) {
		return "", 0, false
	}
	return line[:at] + string(key) + line[at:], at + len(string(key)), true
}

// Read gives x/term one key at a time. That would take Ctrl-C for the end of the input,
// so it gets the keys that show it and end the line instead.
func (e *editor) Read(p []byte) (int, error) {
	const ctrlC, ctrlE = 3, "\x05"
	key, err := e.keys.ReadByte()
	if err != nil {
		return 0, err
	}
	if key == ctrlC {
		e.abandoned = true
		return copy(p, ctrlE+"^C\r"), nil
	}
	if key == '\r' && e.keys.Buffered() > 0 {
		if next, _ := e.keys.Peek(1); next[0] == '\n' {
			_, _ = e.keys.Discard(1) // it is there
		}
	}
	return copy(p, []byte{key}), nil
}

func (e *editor) readLine(prompt string) (line string, err error) {
	cooked, err := term.MakeRaw(e.fd)
	if err != nil {
		return "", fmt.Errorf("set up the terminal: %w", err)
	}
	defer func() { _ = term.Restore(e.fd, cooked) }() // it fails only if the terminal is gone
	if width, height, _ := term.GetSize(e.fd); width > 0 {
		_ = e.terminal.SetSize(width, height) // likewise
	}
	e.terminal.SetPrompt(prompt)
	e.terminal.SetBracketedPasteMode(true)
	defer e.terminal.SetBracketedPasteMode(false)

	e.abandoned = false
	switch line, err = e.terminal.ReadLine(); {
	case e.abandoned:
		return "", errAbandoned
	case err != nil && !errors.Is(err, term.ErrPasteIndicator):
		fmt.Fprint(e, "\r\n")
		return "", err
	}
	return line, nil
}

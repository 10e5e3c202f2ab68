package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/jobs/sql/script"
)

const promptHelp = `End each statement with a semicolon. Ctrl-C cancels a query or what you have typed.
.tables                  list the tables and views
.format table|csv|json   choose how rows are printed
.timer on|off            say how long each query takes
.help                    show this
.quit                    leave, as Ctrl-D does
`

// A sqlPrompt runs what is typed at a terminal.
type sqlPrompt struct {
	*sqlRun
	client  *client.Client
	editor  *editor
	history *sqlHistory
	timer   bool
}

func (s *sqlRun) prompt(ctx context.Context, c *client.Client, terminal *os.File) error {
	// An interrupt ends ctx, but here is meant only for the query that is running.
	ctx, stop := signal.NotifyContext(context.WithoutCancel(ctx), syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt) // which keeps one between queries from killing
	defer signal.Stop(interrupts)

	keys, err := s.open(ctx, "-")
	if err != nil {
		return err
	}
	defer closeInput(keys)
	screen := s.stderr
	if terminalWidth(screen) == 0 && terminalWidth(s.stdout.w) > 0 {
		screen = s.stdout.w
	}
	p := &sqlPrompt{sqlRun: s, client: c, history: loadHistory(s.stderr)}
	p.editor = newEditor(int(terminal.Fd()), keys, screen, p.history)
	fmt.Fprintln(screen, "End each statement with a semicolon; .help lists the commands.")
	for {
		text, err := p.read()
		if err == nil {
			p.history.record(text)
			err = p.obey(ctx, text)
		} else if !errors.Is(err, io.EOF) && ctx.Err() == nil {
			return err
		}
		if errors.Is(err, errQuit) || text == "" || ctx.Err() != nil || errors.Is(err, syscall.EPIPE) {
			return nil
		} else if err != nil {
			s.report(err)
		}
	}
}

var errQuit = errors.New("quit")

// read returns a command, or lines up to one that ends a statement.
func (p *sqlPrompt) read() (string, error) {
	for text := ""; ; {
		prompt := "fallow> "
		if text != "" {
			prompt = "   ...> "
		}
		line, err := p.editor.readLine(prompt)
		word := strings.ToLower(strings.Trim(line, "; \t"))
		switch {
		case errors.Is(err, errAbandoned):
			text = ""
			continue
		case err != nil:
			return "", err
		case text == "" && strings.HasPrefix(word, "."):
			return word, nil
		case text == "" && slices.Contains([]string{"help", "quit", "exit"}, word):
			return "." + word, nil
		}
		text += line + "\n"
		// The only errors are of a string or comment that a later line may close.
		if tokens, err := script.NewText("", text).Tokens(); err == nil {
			if !slices.ContainsFunc(tokens, func(t script.Token) bool { return !t.Is(";") }) {
				text = ""
			} else if tokens[len(tokens)-1].Is(";") {
				return text, nil
			}
		}
	}
}

func (p *sqlPrompt) obey(ctx context.Context, text string) error {
	if !strings.HasPrefix(text, ".") {
		return p.query(ctx, text)
	}
	words := strings.Fields(text)
	switch argument := strings.Join(words[1:], " "); words[0] {
	case ".quit", ".exit", ".q":
		return errQuit
	case ".help":
		fmt.Fprint(p.stderr, promptHelp)
	case ".tables":
		return p.query(ctx, "SHOW TABLES")
	case ".format":
		return setFormat(&p.format, argument)
	case ".timer":
		if argument != "on" && argument != "off" {
			return errors.New("write .timer on or .timer off")
		}
		p.timer = argument == "on"
	default:
		return fmt.Errorf("unknown command %s; .help lists them", words[0])
	}
	return nil
}

func (p *sqlPrompt) query(ctx context.Context, text string) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	const file = "prompt"
	parsed, err := script.Parse(file, []byte(text))
	if err != nil {
		return err
	}
	// A script must use all the parameters that it is given.
	used, unused := maps.Clone(p.parameters), parsed.Unused(p.parameters.constants())
	maps.DeleteFunc(used, func(name, _ string) bool { return slices.Contains(unused, name) })
	writes, err := checkScript(file, []byte(text), used)
	if err != nil {
		return err
	}
	began := time.Now()
	if err = p.run(ctx, p.client, file, text, used, writes); err == nil && p.timer {
		fmt.Fprintf(p.stderr, "Took %v\n", time.Since(began).Round(time.Millisecond))
	}
	return err
}

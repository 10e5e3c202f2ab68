package cli

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fallow/fallow/internal/daemon/daemontest"
)

// converse runs a prompt on a terminal. It types each even text, and waits for the odd
// one after it to appear on the screen or in the server's log.
func (s *sqlServer) converse(args []string, texts ...string) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		s.t.Skip("there are no terminals:", err)
	}
	defer closeInput(keyboard)
	s.must(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	s.must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	s.must(err)

	seen := len(s.logged())
	cmd := s.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = terminal, terminal, terminal
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	s.must(cmd.Start())
	s.must(terminal.Close())
	var watching sync.WaitGroup
	watching.Go(func() { _, _ = io.Copy(s, keyboard) }) // which fails once the prompt has ended
	for i, text := range texts {
		if i%2 == 0 {
			fmt.Fprint(keyboard, text)
			continue
		}
		daemontest.Eventually(s.t, func() error {
			at := strings.Index(s.logged()[seen:], text)
			if at < 0 {
				return fmt.Errorf("%q is not in %q", text, s.logged()[seen:])
			}
			seen += at + len(text)
			return nil
		})
	}
	s.must(cmd.Wait())
	watching.Wait()
}

func TestSQLPrompt(t *testing.T) {
	const ready, ctrlC, ctrlD, up = "fallow> ", "\x03", "\x04", "\x1b[A"
	s := startSQLServer(t)
	s.converse([]string{"sql", "--param", "p=value"}, "", ready,
		".format csv\r", ready,
		"SET a = 1;\r", ready,
		"running;\r", "get running",
		ctrlC, "cancel running", "", "interrupted", "", ready,
		"failed\r", "...> ",
		"half"+ctrlC, ready,
		"UPDATE t;\r", "prompt:1:1: Fallow does not support UPDATE", "", ready,
		".timer on\r", ready,
		"\x1b[200~echo\t';\r' -- c;\r$p;\x1b[201~\r", "promptmap[zone:x]value1", "", "Took ", "", ready,
		ctrlD)
	s.converse([]string{"sql", "--param", "p=other"}, "", ready,
		up+"\r", "promptmap[]other1", "", ready,
		strings.Repeat("x", 5000)+"\tplan;\r", "  filter", "", ready,
		".quit\r")

	path := filepath.Join(s.dir, "fallow", "sql_history")
	text, err := os.ReadFile(path)
	s.must(err)
	info, err := os.Stat(path)
	s.must(err)
	want := `".format csv"
"SET a = 1;"
"running;"
"UPDATE t;"
".timer on"
"echo ';\n' $p;"
"xxx`
	if !strings.HasPrefix(string(text), want) || info.Mode() != 0o600 {
		t.Errorf("the history has mode %v and\n%.200s", info.Mode(), text)
	}
}

package campaign

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
)

// A host is a machine with one daemon or client. One fault at a time may start and
// stop that.
type host struct {
	name, addr string
	netns      string // empty on loopback
	volume     volume
	args       []string // the daemon's command line
	log        *os.File
	findings   *findings

	process *os.Process
	ended   chan struct{}
	mayEnd  atomic.Bool
}

// command passes on nothing of the test's environment, such as a proxy.
func (h *host) command(role string, args ...string) *exec.Cmd {
	if h.netns != "" {
		args = append([]string{"nsenter", "--net=" + h.netns}, args...)
	}
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = []string{roleVar + "=" + role, "PATH=" + os.Getenv("PATH"), "GORACE=halt_on_error=1 atexit_sleep_ms=0"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Stderr = h.log
	return cmd
}

func (h *host) data() string { return h.volume.path("data") }

func (h *host) start() error {
	cmd := h.command("fallow", h.args...)
	if err := cmd.Start(); err != nil {
		return err
	}
	h.process, h.ended = cmd.Process, make(chan struct{})
	h.mayEnd.Store(false)
	go func() {
		defer close(h.ended)
		if err := cmd.Wait(); !h.mayEnd.Load() {
			h.findings.add(died, "%s ended of its own accord (%v):\n%s", h.name, err, tail(h.log.Name(), 60))
		}
	}()
	return nil
}

func (h *host) running() bool {
	select {
	case <-h.ended:
		return false
	default:
		return h.process != nil
	}
}

// end signals the daemons all at once and waits for them. It reports whether all
// were running.
func end(signal syscall.Signal, hosts ...*host) (hit bool) {
	hit = true
	for _, h := range hosts {
		h.mayEnd.Store(true)
		hit = h.running() && h.process.Signal(signal) == nil && hit
	}
	for _, h := range hosts {
		if h.process != nil {
			<-h.ended
		}
	}
	return hit
}

// freeze stops the daemon while wait runs, and reports whether it stood still.
func (h *host) freeze(wait func()) (stopped bool, err error) {
	if err := h.process.Signal(syscall.SIGSTOP); err != nil {
		return false, err
	}
	wait()
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", h.process.Pid))
	return bytes.Contains(stat, []byte(") T ")), h.process.Signal(syscall.SIGCONT)
}

func tail(path string, n int) []byte {
	text, _ := os.ReadFile(path)
	lines := bytes.SplitAfter(text, []byte("\n"))
	return bytes.Join(lines[max(len(lines)-n, 0):], nil)
}

package meter

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// A proc reads the few figures that a sample needs from the proc file system at
// root. A general parser over package os costs several times as much, mostly in
// offering each file to the network poller, and would break an idle agent's budget.
type proc struct {
	root string
	buf  []byte
}

// read returns a file's contents, which last until the next call.
func (p *proc) read(name string) ([]byte, error) {
	path := p.root + "/" + name
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer func() { _ = syscall.Close(fd) }()
	for p.buf = p.buf[:0]; ; {
		p.buf = slices.Grow(p.buf, 4096)
		n, err := syscall.Read(fd, p.buf[len(p.buf):cap(p.buf)])
		if err != nil {
			return nil, &fs.PathError{Op: "read", Path: path, Err: err}
		}
		if n == 0 {
			return p.buf, nil
		}
		p.buf = p.buf[:len(p.buf)+n]
	}
}

// after returns the numbers that follow the first key in text, to the end of the
// line. Any other word counts as 0, and so does a word that is missing.
func after(text []byte, key string) (numbers [22]int64) {
	_, rest, _ := bytes.Cut(text, []byte(key))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	i := 0
	for word := range bytes.FieldsSeq(line) {
		if i == len(numbers) {
			break
		}
		if word[0] >= '0' && word[0] <= '9' {
			numbers[i], _ = strconv.ParseInt(string(word), 10, 64)
		}
		i++
	}
	return numbers
}

// counters are the machine's, since it started.
type counters struct {
	busy, total jiffies
	cores       int
	forks       uint64
}

func (p *proc) counters() (counters, error) {
	text, err := p.read("stat")
	if err != nil {
		return counters{}, err
	}
	// The first two include the time of guests.
	const user, nice, system, idle, iowait, irq, softIRQ, steal = 0, 1, 2, 3, 4, 5, 6, 7
	n := after(text, "cpu ")
	busy := jiffies(n[user] + n[nice] + n[system] + n[irq] + n[softIRQ])
	c := counters{busy, busy + jiffies(n[idle]+n[iowait]+n[steal]), bytes.Count(text, []byte("\ncpu")), uint64(after(text, "\nprocesses ")[0])}
	if c.total == 0 {
		return c, fmt.Errorf("%s/stat shows no CPU time", p.root)
	}
	return c, nil
}

// memory returns the machine's memory, and how much of it is in use and cannot be
// reclaimed, as the page cache can.
func (p *proc) memory() (total, used int64, err error) {
	text, err := p.read("meminfo")
	if err != nil {
		return 0, 0, err
	}
	if total = after(text, "MemTotal:")[0] << 10; total == 0 || !bytes.Contains(text, []byte("MemAvailable:")) {
		return 0, 0, errors.New("meminfo lacks MemTotal or MemAvailable")
	}
	return total, total - after(text, "MemAvailable:")[0]<<10, nil
}

// newestPID returns the pid that was given out last, or 0.
func (p *proc) newestPID() int {
	text, _ := p.read("loadavg")
	return int(after(text, "")[4])
}

// isProcess is false for a thread, which takes a pid too, and answers to it.
func (p *proc) isProcess(pid int) bool {
	text, _ := p.read(strconv.Itoa(pid) + "/status")
	return after(text, "Tgid:")[0] == int64(pid)
}

// executable returns the path of a process's program, even if an upgrade has
// replaced the file, or "" if it cannot be read.
func (p *proc) executable(process string) string {
	path, _ := os.Readlink(p.root + "/" + process + "/exe")
	return strings.TrimSuffix(path, " (deleted)")
}

// A stat describes a process.
type stat struct {
	pid, parent    int
	started        int64
	ended          bool // it only waits to be reaped
	self, children jiffies
}

// stat returns false if the process is gone.
func (p *proc) stat(pid int) (stat, bool) {
	text, _ := p.read(strconv.Itoa(pid) + "/stat")
	// The name before that may hold anything.
	text = text[bytes.LastIndexByte(text, ')')+1:]
	if len(text) < 2 || text[1] == 'X' {
		return stat{}, false
	}
	const ppid, utime, stime, cutime, cstime, threads, starttime = 1, 11, 12, 13, 14, 17, 19
	n := after(text, "")
	return stat{
		pid: pid, parent: int(n[ppid]), started: n[starttime], ended: text[1] == 'Z' && n[threads] <= 1,
		self: jiffies(n[utime] + n[stime]), children: jiffies(n[cutime] + n[cstime]),
	}, true
}

// anonymous returns the memory of a process's own, and false if it shows none at all.
func (p *proc) anonymous(pid int) (int64, bool) {
	const size, resident, shared = 0, 1, 2
	text, _ := p.read(strconv.Itoa(pid) + "/statm")
	n := after(text, "")
	return (n[resident] - n[shared]) * int64(os.Getpagesize()), n[size] > 0
}

// pids lists all processes.
func (p *proc) pids() ([]int, error) {
	dir, err := os.Open(p.root)
	if err != nil {
		return nil, err
	}
	names, err := dir.Readdirnames(0)
	var pids []int
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids, errors.Join(err, dir.Close())
}

package container

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

const standardPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// withholdDescriptors keeps from tasks whatever the agent's own starter left
// open. Go passes those on, although it opens none that way itself.
func withholdDescriptors() {
	open, _ := os.ReadDir("/dev/fd") // without the list there is nothing to be done
	for _, e := range open {
		if fd, _ := strconv.Atoi(e.Name()); fd > 2 {
			syscall.CloseOnExec(fd)
		}
	}
}

// searchPath returns the standard PATH followed by the agent's own entries. For
// tasks that run as other users it leaves out those that they cannot reach,
// which would turn every "not found" into "permission denied".
func searchPath(agentPath string, otherUsers bool) string {
	dirs := filepath.SplitList(standardPath)
	for _, dir := range filepath.SplitList(agentPath) {
		if filepath.IsAbs(dir) && !slices.Contains(dirs, dir) && (!otherUsers || reachable(dir) == nil) {
			dirs = append(dirs, dir)
		}
	}
	return strings.Join(dirs, ":")
}

// environment returns a task's whole environment. Of two entries with one key,
// os/exec keeps the later.
func environment(path, home string, extra []string) ([]string, error) {
	for _, entry := range extra {
		key, _, ok := strings.Cut(entry, "=")
		switch {
		case !ok || key == "":
			return nil, fmt.Errorf("environment entry %q is not KEY=VALUE", entry)
		case strings.ContainsRune(entry, 0):
			return nil, fmt.Errorf("environment variable %q contains a zero byte", key)
		}
	}
	return append([]string{"PATH=" + path, "HOME=" + home, "TMPDIR=" + home, "LC_ALL=C"}, extra...), nil
}

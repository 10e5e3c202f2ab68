//go:build unix

package atomicfile

import (
	"io/fs"
	"os"
	"syscall"
)

func chownLike(f *os.File, model fs.FileInfo) error {
	stat := model.Sys().(*syscall.Stat_t)
	return f.Chown(int(stat.Uid), int(stat.Gid))
}

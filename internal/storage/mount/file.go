package mount

import (
	"strconv"
	"strings"

	"github.com/fallow/fallow/internal/storage/namespace"
)

// filesDir is where routers show files by their numbers. No subcluster has it.
const filesDir = namespace.System + "/files/"

// FilePath returns a path that leads to a file, however that is renamed, for as long as it is in
// the given subcluster. No other need be up to tell that it is gone.
func FilePath(subcluster string, file uint64) string {
	return filesDir + subcluster + "/" + strconv.FormatUint(file, 10)
}

// ParseFilePath undoes FilePath. For any other path the file is 0.
func ParseFilePath(p string) (subcluster string, file uint64) {
	if rest, ok := strings.CutPrefix(p, filesDir); ok {
		subcluster, rest, _ = strings.Cut(rest, "/")
		file, _ = strconv.ParseUint(rest, 10, 64)
	}
	return subcluster, file
}

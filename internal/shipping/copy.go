package shipping

import (
	"fmt"
)

// CopyName returns the name of a job's copy of the bytes of a file from an offset on.
func CopyName(file uint64, offset int64, job uint64) string {
	return fmt.Sprintf(copyName, file, offset, job)
}

const copyName = "%x-%x-%x"

// ParseCopyName undoes CopyName.
func ParseCopyName(name string) (file uint64, offset int64, ok bool) {
	_, err := fmt.Sscanf(name, copyName, &file, &offset, new(uint64))
	return file, offset, err == nil
}

//go:build !linux

package chunk

import "os"

func evict(*os.File, int64, int64) {}

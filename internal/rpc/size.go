package rpc

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"google.golang.org/grpc/status"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/size"
)

func tooLarge(n, limit int) error {
	return fault.Newf(fs.ErrInvalid, "a message of %d bytes is over the limit of %s", n, size.Format(int64(limit)))
}

// plainly returns an error of gRPC's own, in our words if it is about a
// message's size. Either end's gRPC refuses that before any of our code runs.
func plainly(s *status.Status) error {
	var n, limit int
	_, sizes, _ := strings.Cut(s.Message(), "larger than max ")
	if _, err := fmt.Sscanf(sizes, "(%d vs. %d)", &n, &limit); err == nil {
		return tooLarge(n, limit)
	}
	return errors.New(s.Message())
}

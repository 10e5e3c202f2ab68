//go:build !linux

package fusefs

import (
	"context"
	"errors"

	"github.com/fallow/fallow/client"
)

// Serve fails, since mounting needs Linux.
func Serve(context.Context, *client.Client, string, Options) error {
	return errors.New("mounting needs Linux; use `fallow fs` here")
}

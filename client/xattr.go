package client

import (
	"context"
	"io/fs"
	"unicode/utf8"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// ErrNoAttribute means that a file or folder lacks an extended attribute.
var ErrNoAttribute = fault.ErrNoAttribute

// Xattrs returns, by name, the extended attributes of a file or folder that the user may see.
func (c *Client) Xattrs(ctx context.Context, name string) (values map[string][]byte, err error) {
	err = onPath("getfattr", name, func(abs string) error {
		resp, err := c.files.GetXattrs(ctx, &wire.PathRequest{Path: abs})
		values = resp.GetValues()
		return err
	})
	return values, err
}

// SetXattr adds or changes an extended attribute. Its name starts with "user.", or with
// "trusted." if it is for admins alone.
func (c *Client) SetXattr(ctx context.Context, name, attribute string, value []byte) error {
	return c.setXattr(ctx, name, &wire.SetXattrRequest{Name: attribute, Value: value, Create: true, Replace: true})
}

// RemoveXattr removes an extended attribute, or fails with ErrNoAttribute.
func (c *Client) RemoveXattr(ctx context.Context, name, attribute string) error {
	return c.setXattr(ctx, name, &wire.SetXattrRequest{Name: attribute, Remove: true})
}

func (c *Client) setXattr(ctx context.Context, name string, req *wire.SetXattrRequest) error {
	return onPath("setfattr", name, func(abs string) error {
		if !utf8.ValidString(req.Name) {
			return fault.Newf(fs.ErrInvalid, "the attribute's name is not valid UTF-8")
		}
		req.Path = abs
		_, err := c.files.SetXattr(ctx, req)
		return err
	})
}

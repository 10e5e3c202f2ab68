package client

import "github.com/fallow/fallow/internal/wire"

// FilesOf gives tests the calls that c leaves out.
func FilesOf(c *Client) wire.FilesClient { return c.files }

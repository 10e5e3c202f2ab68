package client

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"io/fs"
	"regexp"
	"strconv"

	"github.com/fallow/fallow/internal/erasure"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/wire"
)

// A Coding keeps each block as Data shards that hold its bytes and Parity shards
// that stand in for any of them, each on a node of its own. Without parity it
// spreads a file over many nodes, and loses it with any one of them. The zero
// Coding stands for replicas.
type Coding struct {
	Data   int `json:"data"`
	Parity int `json:"parity"`
	// StripeSize is how many bytes go to one shard before the next has its turn.
	// The default is 64 KiB.
	StripeSize int64 `json:"stripe_size"`
}

var codingForm = regexp.MustCompile(`^(\d{1,4})\+(\d{1,4})$`)

// ParseCoding reads the form "6+3", or "replicas".
func ParseCoding(s string) (Coding, error) {
	if s == (Coding{}).String() {
		return Coding{}, nil
	}
	m := codingForm.FindStringSubmatch(s)
	if m == nil {
		return Coding{}, fault.Newf(fs.ErrInvalid, "%q is not a coding; write data and parity shards, such as 6+3", s)
	}
	var c Coding
	c.Data, _ = strconv.Atoi(m[1])
	c.Parity, _ = strconv.Atoi(m[2])
	return c, erasure.Scheme{Data: c.Data, Parity: c.Parity, Cell: erasure.DefaultCell}.Check()
}

// String returns what ParseCoding reads.
func (c Coding) String() string {
	if c == (Coding{}) {
		return "replicas"
	}
	return fmt.Sprintf("%d+%d", c.Data, c.Parity)
}

// encode keeps nil and the zero Coding apart.
func (c *Coding) encode() *wire.Coding {
	switch {
	case c == nil:
		return nil
	case *c == Coding{}:
		return new(wire.Coding)
	}
	return &wire.Coding{Data: replicaCount(c.Data), Parity: replicaCount(c.Parity), Cell: cmp.Or(c.StripeSize, erasure.DefaultCell)}
}

func codingOf(c *wire.Coding) *Coding {
	if c == nil {
		return nil
	}
	return &Coding{int(c.Data), int(c.Parity), c.Cell}
}

// Coding returns how a file is coded, or nil if it is not. For a folder it returns
// what SetCoding has set there.
func (i *FileInfo) Coding() *Coding { return codingOf(i.info.Coding) }

// SetCoding sets how new files anywhere under a folder are kept. With nil, the
// folder follows the one above it again.
func (c *Client) SetCoding(ctx context.Context, folder string, coding *Coding) error {
	return c.setAttributes(ctx, "setec", folder, &wire.SetAttributesRequest{Coding: coding.encode(), InheritCoding: coding == nil})
}

// Recode writes a file's contents anew, with the Coding, Replicas and BlockSize
// of opts, and then swaps them in at once. It stays the same file, and can be read
// throughout. If Recode fails, as it does when the file is written meanwhile,
// nothing has changed.
func (c *Client) Recode(ctx context.Context, name string, opts *CreateOptions) error {
	w, err := c.create(ctx, "recode", name, opts, true)
	if err != nil {
		return err
	}
	defer w.Abort()
	f, err := c.Open(ctx, name)
	if err != nil {
		return err
	}
	if f.info.ID() != w.original {
		return pathError("recode", name, fault.Newf(fs.ErrNotExist, "the file has been replaced meanwhile"))
	}
	if _, err := io.Copy(w, f); err != nil {
		return err
	}
	// Repair can then add what the nodes that are away have missed, while Close waits.
	if err := w.Sync(); err != nil {
		return err
	}
	return w.Close()
}

package copier

import (
	"context"
	"fmt"
	"io"

	"github.com/fallow/fallow/client"
	"github.com/fallow/fallow/internal/wire"
)

// InPlace stands for the folder of a task that is to Convert its pieces.
const InPlace = "."

// Convert recodes the file of each piece as the server sees fit, and returns how many bytes
// those had. It only logs one that fails, which the server will hand out again.
func Convert(ctx context.Context, files *client.Client, pieces []*wire.Piece, log io.Writer) (int64, error) {
	return each(ctx, pieces, func(ctx context.Context, p *wire.Piece) (int64, error) {
		err := files.Recode(ctx, p.Path, nil)
		if err == nil {
			return p.Length, nil
		}
		fmt.Fprintln(log, err)
		return 0, context.Cause(ctx)
	})
}

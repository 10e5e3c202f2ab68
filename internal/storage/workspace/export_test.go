package workspace

import (
	"context"
	"sync"

	"github.com/fallow/fallow/internal/record"
)

// Steps has, by the first of its paths, a function to call at each step of a publication.
var Steps sync.Map

func init() {
	onStep = func(ctx context.Context, op *record.Operation) {
		if fn, ok := Steps.Load(op.Paths[0]); ok {
			fn.(func(context.Context, record.Operation_Step))(ctx, op.Step)
		}
	}
}

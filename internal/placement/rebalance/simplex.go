package rebalance

import (
	"context"

	"gonum.org/v1/gonum/mat"
	"gonum.org/v1/gonum/optimize/convex/lp"
)

// maximizeLast returns the x ≥ 0 with rows·x ≤ limits whose last element is
// greatest. No limit may be negative. It reports false if the simplex fails or
// ctx ends.
func maximizeLast(ctx context.Context, rows *mat.Dense, limits []float64) (x []float64, ok bool) {
	m, n := rows.Dims()
	a := mat.NewDense(m, n+m, nil)
	a.Copy(rows)
	b, c, slacks := make([]float64, m), make([]float64, n+m), make([]int, m)
	c[n-1] = -1
	for i := range m {
		a.Set(i, n+i, 1)
		slacks[i] = n + i
		// Ties between rows make the simplex slow, and can make it cycle.
		b[i] = limits[i] + 1e-9*float64(i+1)
	}
	defer func() {
		if r := recover(); r != nil && r != (interruption{}) {
			panic(r)
		}
	}()
	_, x, err := lp.Simplex(c, &watched{Matrix: a, stopped: ctx.Err, reads: 50 * (n + m)}, b, 1e-9, slacks)
	if err != nil {
		return nil, false
	}
	return x[:n], true
}

// A watched matrix is the only way to stop lp.Simplex, which has no limit of
// its own but reads a column of its matrix at every pivot.
type watched struct {
	mat.Matrix
	stopped func() error
	reads   int // of columns, still allowed
}

type interruption struct{}

func (w *watched) At(i, j int) float64 {
	if i == 0 {
		if w.reads--; w.reads < 0 || w.stopped() != nil {
			panic(interruption{})
		}
	}
	return w.Matrix.At(i, j)
}

// Package plot draws the results of simulations as SVG pictures that need no
// script, style sheet or particular font.
package plot

import (
	"fmt"
	"io"
	"io/fs"
	"math"

	"github.com/fallow/fallow/internal/fault"
)

// A Series has a finite value, zero or more, for each X of its chart. Series of
// one name look the same in all panels of a picture.
type Series struct {
	Name string
	Y    []float64
}

// A Chart is one panel of a picture. Its X values are evenly spaced.
type Chart struct {
	Title, XLabel, YLabel string
	X                     []string
	Series                []Series

	// Log makes the Y axis logarithmic. Zero then lies below a break in it.
	Log bool
}

// Bars draws a group of bars at each X, each bar with its value.
func Bars(w io.Writer, charts ...Chart) error { return draw(w, charts, bars{}) }

// Lines draws a line through the values of each series.
func Lines(w io.Writer, charts ...Chart) error { return draw(w, charts, lines{}) }

func (c Chart) check() error {
	if len(c.X) == 0 || len(c.Series) == 0 {
		return fault.Newf(fs.ErrInvalid, "chart %q has nothing to show", c.Title)
	}
	for _, s := range c.Series {
		if len(s.Y) != len(c.X) {
			return fault.Newf(fs.ErrInvalid, "chart %q: series %q has %d values, not %d", c.Title, s.Name, len(s.Y), len(c.X))
		}
		for i, y := range s.Y {
			if !(y >= 0) || math.IsInf(y, 0) {
				return fault.Newf(fs.ErrInvalid, "chart %q: cannot show %g, the value of %q at %q", c.Title, y, s.Name, c.X[i])
			}
		}
	}
	return nil
}

// number shows about three digits of y, and never shows a positive y as zero.
func number(y float64) string {
	for _, unit := range []struct {
		size   float64
		suffix string
	}{{1e9, "G"}, {1e6, "M"}, {1e3, "k"}} {
		if y >= 0.9995*unit.size {
			return fmt.Sprintf("%.3g%s", y/unit.size, unit.suffix)
		}
	}
	return fmt.Sprintf("%.3g", y)
}

package plot

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"
	"testing"
)

func chartOf(log bool, y ...float64) Chart {
	return Chart{X: make([]string, len(y)), Series: []Series{{"s", y}}, Log: log}
}

func TestAxis(t *testing.T) {
	for _, c := range []struct {
		chart Chart
		ticks []string
	}{
		{chartOf(false, 3, 47), []string{"0", "10", "20", "30", "40", "50"}},
		{chartOf(false, 0.07), []string{"0", "0.02", "0.04", "0.06", "0.08"}},
		{chartOf(true, 1, 2000), []string{"0.1", "1", "10", "100", "1k", "10k"}},
		{chartOf(true, 0, 50), []string{"0", "10", "100"}},
		{chartOf(true, 0, 0), []string{"0", "1"}},
	} {
		a := newAxis(c.chart)
		var ticks []string
		for _, tick := range a.ticks {
			ticks = append(ticks, number(tick))
		}
		if !slices.Equal(ticks, c.ticks) {
			t.Errorf("%v: ticks %v, want %v", c.chart.Series, ticks, c.ticks)
		}
		for _, y := range c.chart.Series[0].Y {
			if h := a.height(y); (h == 0) != (y == 0) || y > 0 && !(h > a.floor && h <= 1) {
				t.Errorf("%v: %g is at height %g", c.chart.Series, y, h)
			}
		}
	}
}

func TestNamesSurvive(t *testing.T) {
	const odd = `<a href="x">&%s</a>`
	chart := Chart{Title: "t" + odd, XLabel: "x" + odd, YLabel: "y" + odd, X: []string{"1" + odd}, Series: []Series{{"s" + odd, []float64{1}}}}
	for _, draw := range []func(io.Writer, ...Chart) error{Bars, Lines} {
		var b bytes.Buffer
		if err := draw(&b, chart, chart); err != nil {
			t.Fatal(err)
		}
		var svg struct {
			Text []string `xml:"text"`
		}
		if err := xml.Unmarshal(b.Bytes(), &svg); err != nil {
			t.Fatal(err)
		}
		for _, prefix := range []string{"t", "x", "y", "1", "s"} {
			if !slices.Contains(svg.Text, prefix+odd) {
				t.Errorf("%q is not among %q", prefix+odd, svg.Text)
			}
		}
	}
}

func TestBadCharts(t *testing.T) {
	short := Chart{X: []string{"a", "b"}, Series: []Series{{"s", []float64{1}}}}
	for _, charts := range [][]Chart{nil, {{}}, {short}, {chartOf(false, -1)}, {chartOf(true, math.NaN())}, {chartOf(true, math.Inf(1))}} {
		var b bytes.Buffer
		if err := Bars(&b, charts...); !errors.Is(err, fs.ErrInvalid) || b.Len() > 0 {
			t.Errorf("%v: wrote %d bytes, error %v", charts, b.Len(), err)
		}
	}
}

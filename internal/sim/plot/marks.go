package plot

import (
	"fmt"
	"math"
	"strings"
)

// A style is the number of a series among all those of a picture.
type style int

// color is from the palette of Okabe and Ito, which suits colour-blind readers.
func (s style) color() string {
	palette := [...]string{"#d55e00", "#0072b2", "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#666666", "#000000"}
	return palette[int(s)%len(palette)]
}

// marks is a way to show values.
type marks interface {
	// slot returns the least width that one X of the chart needs.
	slot(Chart) float64
	// series draws the chart's ith series.
	series(p *panel, i int, s style)
	// key draws a sample for the legend, centred on x, y.
	key(c *canvas, x, y float64, s style)
}

type bars struct{}

// groupShare is how much of a slot its bars fill.
const groupShare = 0.8

func (bars) slot(c Chart) float64 { return 36 * float64(len(c.Series)) / groupShare }

func (bars) series(p *panel, i int, s style) {
	count := float64(len(p.Series))
	width := min(groupShare*p.slot()/count, 64)
	for j, y := range p.Series[i].Y {
		x := p.x(j) + (float64(i)-count/2)*width
		p.rect(x+1, p.y(y), width-2, p.y(0)-p.y(y), s.color())
		p.text(x+width/2, p.y(y)-5, "middle", `font-size="11"`, number(y))
	}
}

func (bars) key(c *canvas, x, y float64, s style) { c.rect(x-6, y-6, 12, 12, s.color()) }

type lines struct{}

func (lines) slot(Chart) float64 { return 0 }

func (l lines) series(p *panel, i int, s style) {
	values := p.Series[i].Y
	for j, y := range values[1:] {
		pen := l.pen(s)
		if p.axis.log && (y == 0) != (values[j] == 0) {
			pen += ` stroke-dasharray="2 4"` // across the break, a slope means nothing
		}
		p.line(p.x(j), p.y(values[j]), p.x(j+1), p.y(y), pen)
	}
	for j, y := range values {
		l.point(p.canvas, p.x(j), p.y(y), s)
	}
}

func (l lines) key(c *canvas, x, y float64, s style) {
	c.line(x-11, y, x+11, y, l.pen(s))
	l.point(c, x, y, s)
}

func (lines) pen(s style) string { return stroke(s.color()) + ` stroke-width="2"` }

// point draws a hollow shape, so that series which coincide all stay visible.
func (lines) point(c *canvas, x, y float64, s style) {
	shapes := [...]struct{ corners, turn float64 }{{16, 0}, {4, 0.5}, {3, 0}, {4, 0}, {3, 0.5}}
	shape := shapes[int(s)%len(shapes)]
	radius := 3.2 + 7/shape.corners
	var points []string
	for i := range int(shape.corners) {
		sin, cos := math.Sincos(2 * math.Pi * (float64(i) + shape.turn) / shape.corners)
		points = append(points, fmt.Sprintf("%.1f,%.1f", x+radius*sin, y-radius*cos))
	}
	c.printf(`<polygon points="%s" fill="none" %s stroke-width="1.5"/>`, strings.Join(points, " "), stroke(s.color()))
}

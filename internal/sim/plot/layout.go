package plot

import (
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/fallow/fallow/internal/fault"
)

// Sizes in pixels. The margins lie around a panel's plotting area.
const (
	leastWidth   = 400.0
	areaHeight   = 250.0
	marginLeft   = 76.0
	marginRight  = 24.0
	marginTop    = 52.0
	marginBottom = 54.0
	panelHeight  = marginTop + areaHeight + marginBottom
	legendRow    = 24.0
)

// draw lays the charts out two abreast, above one legend.
func draw(w io.Writer, charts []Chart, m marks) error {
	if len(charts) == 0 {
		return fault.Newf(fs.ErrInvalid, "there is no chart to draw")
	}
	var names []string
	areaWidth := leastWidth
	for _, c := range charts {
		if err := c.check(); err != nil {
			return err
		}
		slot := m.slot(c)
		for _, x := range c.X {
			slot = max(slot, textWidth(x)+8)
		}
		areaWidth = max(areaWidth, slot*float64(len(c.X)), 1.15*textWidth(c.Title), textWidth(c.XLabel))
		for _, s := range c.Series {
			if !slices.Contains(names, s.Name) {
				names = append(names, s.Name)
			}
		}
	}

	var body canvas
	columns, panelWidth := min(len(charts), 2), marginLeft+areaWidth+marginRight
	var bottom float64
	for i, c := range charts {
		left, top := float64(i%columns)*panelWidth, float64(i/columns)*panelHeight
		p := &panel{&body, c, newAxis(c), left + marginLeft, top + marginTop, areaWidth}
		p.frame()
		for j, s := range c.Series {
			m.series(p, j, style(slices.Index(names, s.Name)))
		}
		p.axisBreak()
		bottom = top + panelHeight
	}
	width := float64(columns) * panelWidth
	height := legend(&body, names, m, width, bottom)

	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0[1]f" height="%.0[2]f" viewBox="0 0 %.0[1]f %.0[2]f" `+
		`font-family="Helvetica, Arial, sans-serif" font-size="12" %[3]s>
<rect width="100%%" height="100%%" fill="#ffffff"/>
%[4]s</svg>
`, width, height, fill(ink), body.Bytes())
	return err
}

// legend draws rows of keys from top down, and returns where they end.
func legend(c *canvas, names []string, m marks, width, top float64) float64 {
	if len(names) == 1 && names[0] == "" {
		return top
	}
	x, y := marginLeft, top+legendRow/2
	for i, name := range names {
		size := 44 + textWidth(name)
		if x > marginLeft && x+size > width {
			x, y = marginLeft, y+legendRow
		}
		m.key(c, x+11, y, style(i))
		c.text(x+28, y+4, "start", "", name)
		x += size
	}
	return y + legendRow
}

// A panel is a chart and its plotting area.
type panel struct {
	*canvas
	Chart
	axis             axis
	left, top, width float64
}

func (p *panel) slot() float64       { return p.width / float64(len(p.X)) }
func (p *panel) x(i int) float64     { return p.left + (float64(i)+0.5)*p.slot() }
func (p *panel) y(v float64) float64 { return p.top + areaHeight*(1-p.axis.height(v)) }

// frame draws all that lies behind the values.
func (p *panel) frame() {
	right, bottom := p.left+p.width, p.y(0)
	p.text(p.left, p.top-26, "start", `font-size="14" font-weight="bold"`, p.Title)
	for _, tick := range p.axis.ticks {
		p.line(p.left, p.y(tick), right, p.y(tick), stroke(faint))
		p.text(p.left-8, p.y(tick)+4, "end", fill(muted), number(tick))
	}
	p.line(p.left, p.top, p.left, bottom, stroke(muted))
	p.line(p.left, bottom, right, bottom, stroke(muted))
	for i, x := range p.X {
		p.text(p.x(i), bottom+20, "middle", "", x)
	}
	p.text(p.left+p.width/2, bottom+41, "middle", fill(muted), p.XLabel)

	label := p.YLabel
	if p.axis.log {
		label += " (log scale)"
	}
	p.text(-(p.top + areaHeight/2), p.left-56, "middle", fill(muted)+` transform="rotate(-90)"`, label)
}

// axisBreak cuts a log axis between zero and its lowest power.
func (p *panel) axisBreak() {
	if p.axis.floor == 0 {
		return
	}
	y := p.y(0) - areaHeight*p.axis.floor*0.7
	p.rect(p.left-2, y-2.5, 4, 5, "#ffffff")
	for _, dy := range []float64{-2.5, 2.5} {
		p.line(p.left-5, y+dy+2, p.left+5, y+dy-2, stroke(muted))
	}
}

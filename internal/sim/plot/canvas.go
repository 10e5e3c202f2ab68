package plot

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"unicode/utf8"
)

const (
	ink   = "#24292f"
	muted = "#57606a"
	faint = "#e3e6ea"
)

// A canvas collects SVG elements.
type canvas struct{ bytes.Buffer }

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) line(x1, y1, x2, y2 float64, attributes string) {
	c.printf(`<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`, x1, y1, x2, y2, attributes)
}

func (c *canvas) rect(x, y, width, height float64, fill string) {
	c.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`, x, y, width, height, fill)
}

func (c *canvas) text(x, y float64, anchor, attributes, s string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s" %s>`, x, y, anchor, attributes)
	_ = xml.EscapeText(c, []byte(s)) // a buffer does not fail
	c.printf("</text>")
}

func stroke(color string) string { return `stroke="` + color + `"` }
func fill(color string) string   { return `fill="` + color + `"` }

// textWidth is a generous guess at the width of s in the default size.
func textWidth(s string) float64 { return 7 * float64(utf8.RuneCountInString(s)) }

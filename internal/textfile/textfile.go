// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// NewReader returns r's text without a byte-order mark, and in UTF-8 if it was
// in UTF-16. Other bytes pass unchanged, so that the caller can name the line
// that is not valid UTF-8.
func NewReader(r io.Reader) io.Reader {
	br := bufio.NewReader(r)
	var unmarked transform.Transformer = transform.Nop
	// Without a mark, UTF-16 shows in the zero half of each ASCII character.
	if b, _ := br.Peek(4); len(b) == 4 {
		switch {
		case b[0] != 0 && b[1] == 0 && b[3] == 0:
			unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
		case b[0] == 0 && b[1] != 0 && b[2] == 0:
			unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
		}
	}
	return transform.NewReader(br, unicode.BOMOverride(unmarked))
}

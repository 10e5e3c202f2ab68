package historyfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/fallow/fallow/internal/textfile"
)

// foreign names the formats that are most often mistaken for ones we read.
var foreign = []struct{ magic, name string }{
	{"PK\x03\x04", "a zip archive or a workbook"},
	{"\xd0\xcf\x11\xe0", "an Excel workbook"},
	{"PAR1", "Parquet"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd"},
	{"\xfd7zXZ", "compressed with xz"},
	{"BZh9", "compressed with bzip2"},
}

// decode returns the text in r, unzipped and in UTF-8.
func decode(r io.Reader, encoding string) (io.Reader, error) {
	in := bufio.NewReaderSize(r, headSize)
	head, err := peek(in)
	if err != nil {
		return nil, err
	}
	for _, f := range foreign {
		if bytes.HasPrefix(head, []byte(f.magic)) {
			return nil, fmt.Errorf("the file is %s; save it as CSV, plain or gzipped", f.name)
		}
	}
	r = in
	if bytes.HasPrefix(head, []byte("\x1f\x8b")) {
		z, err := gzip.NewReader(in)
		if err != nil {
			return nil, damaged(err)
		}
		r = gunzip{z}
	}
	if encoding == "" {
		return textfile.NewReader(r), nil
	}
	page, err := htmlindex.Get(encoding)
	if err != nil {
		return nil, fmt.Errorf("--encoding %q is not known; give a name such as windows-1252 or shift_jis", encoding)
	}
	return transform.NewReader(r, unicode.BOMOverride(page.NewDecoder())), nil
}

// gunzip says in its errors that the compression is at fault.
type gunzip struct{ z *gzip.Reader }

func (g gunzip) Read(p []byte) (int, error) {
	n, err := g.z.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damaged(err)
	}
	return n, err
}

func damaged(err error) error { return fmt.Errorf("the gzip data is damaged or cut short: %w", err) }

// peek returns the start of in, without consuming it. The end of the input is
// not an error.
func peek(in *bufio.Reader) ([]byte, error) {
	head, err := in.Peek(headSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// maxLine keeps a file without line ends from being held in memory whole.
const maxLine = 1 << 20

// lineEnds passes text on with each CR or CRLF turned into LF.
type lineEnds struct {
	r       io.Reader
	afterCR bool
	lines   int // that have ended
	length  int // of the current one
}

func (l *lineEnds) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	out := p[:n]
	if l.afterCR || bytes.IndexByte(out, '\r') >= 0 {
		out = p[:0]
		for _, b := range p[:n] {
			switch {
			case b == '\r':
				out = append(out, '\n')
			case b != '\n' || !l.afterCR:
				out = append(out, b)
			}
			l.afterCR = b == '\r'
		}
	}
	l.lines += bytes.Count(out, []byte{'\n'})
	l.length += len(out)
	if i := bytes.LastIndexByte(out, '\n'); i >= 0 {
		l.length = len(out) - i - 1
	}
	if l.length > maxLine {
		return 0, errorAt(l.lines+1, "the line is longer than 1 MiB; is this a CSV file?")
	}
	return len(out), err
}

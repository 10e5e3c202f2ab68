package spec

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/fallow/fallow/internal/size"
	"github.com/fallow/fallow/internal/textfile"
)

// document returns the one YAML document in raw. Its aliases are safe to follow.
func (p *parser) document(raw []byte) (*yaml.Node, error) {
	lines, err := p.decode(raw)
	if err != nil {
		return nil, err
	}
	docs, err := documents(lines)
	switch {
	case err != nil:
		return nil, p.syntaxError(lines, err)
	case len(docs) == 0:
		return nil, p.Errorf(1, `the spec is empty; it needs "stages"`)
	case len(docs) > 1:
		return nil, p.Errorf(docs[1].Line, "a second YAML document starts here; a file holds one job")
	}
	root := docs[0].Content[0]
	_, err = p.weigh(root, map[*yaml.Node]int{})
	return root, err
}

var newlines = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode splits raw into lines of UTF-8 that YAML can read.
func (p *parser) decode(raw []byte) ([]string, error) {
	if len(raw) > MaxSize {
		return nil, p.Errorf(1, "the spec is larger than %s", size.Format(MaxSize))
	}
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(raw)))
	if err != nil {
		return nil, p.Errorf(1, "%w", err)
	}
	if json.Valid(text) {
		// YAML allows no tab before the first brace.
		text = bytes.ReplaceAll(text, []byte("\t"), []byte(" "))
		text = jsonEscape.ReplaceAllFunc(text, yamlEscape)
	}
	lines := strings.Split(newlines.Replace(string(text)), "\n")
	for i, line := range lines {
		if !utf8.ValidString(line) {
			return nil, p.Errorf(i+1, "this line is not valid UTF-8; save the file as UTF-8")
		}
		runes := []rune(line)
		for _, r := range runes {
			// YAML would end a line at a Unicode separator, though no editor shows it so.
			if r != '\t' && unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) {
				return nil, p.Errorf(i+1, "this line holds the control character %U", r)
			}
		}
		p.lines = append(p.lines, runes)
	}
	return lines, nil
}

var jsonEscape = regexp.MustCompile(`\\(u[dD][89abAB]..\\u[dD][c-fC-F]..|.)`)

// yamlEscape respells the two JSON escapes that the YAML library lacks: \/ and
// the surrogate pair.
func yamlEscape(escape []byte) []byte {
	var s string
	if len(escape) == 2 && escape[1] != '/' || json.Unmarshal(fmt.Appendf(nil, `"%s"`, escape), &s) != nil {
		return escape
	}
	return fmt.Appendf(nil, `\U%08x`, []rune(s)[0])
}

// documents parses lines, and leaves out empty documents such as a final ---.
func documents(lines []string) ([]*yaml.Node, error) {
	var docs []*yaml.Node
	d := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "\n")))
	for {
		doc := new(yaml.Node)
		if err := d.Decode(doc); errors.Is(err, io.EOF) {
			return docs, nil
		} else if err != nil {
			return nil, err
		}
		if !isNull(doc.Content[0]) {
			docs = append(docs, doc)
		}
	}
}

// weigh returns the size that n would have with its aliases written out, and
// refuses one that is too large or endless. anchors holds the sizes of the
// anchored nodes that have ended so far.
func (p *parser) weigh(n *yaml.Node, anchors map[*yaml.Node]int) (int, error) {
	if n.Kind == yaml.AliasNode {
		weight, ended := anchors[n.Alias]
		if !ended {
			return 0, p.Errorf(n.Line, "alias *%s is inside what it refers to", n.Value)
		}
		return weight, nil
	}
	weight := 1 + len(n.Value)
	for _, child := range n.Content {
		w, err := p.weigh(child, anchors)
		if err != nil {
			return 0, err
		}
		if weight += w; weight > maxExpanded {
			return 0, p.Errorf(child.Line, "aliases expand the spec to more than %s", size.Format(maxExpanded))
		}
	}
	if n.Anchor != "" {
		anchors[n] = weight
	}
	return weight, nil
}

package streaming

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// A keyPart is what one -k option picks out of a key. Fields and characters count
// from 1. A last of 0 is the end of the key, and a lastChar of 0 that of the field.
type keyPart struct {
	first, firstChar, last, lastChar int
	options                          string // n and r, as sort takes them
}

var (
	spacedKey = regexp.MustCompile(`-k\s+`)
	keyOption = regexp.MustCompile(`^-k([1-9]\d{0,5})(?:\.([1-9]\d{0,5}))?([nr]*)(?:,(\d{1,6})(?:\.(\d{1,6}))?([nr]*))?$`)
)

// parseKeyParts reads the options of Hadoop's KeyFieldBased classes, such as "-k1,1 -k2,2nr".
func parseKeyParts(options string) (parts []keyPart, err error) {
	var global string
	for _, option := range strings.Fields(spacedKey.ReplaceAllString(options, "-k")) {
		m := keyOption.FindStringSubmatch(option)
		switch {
		case option == "-n" || option == "-r" || option == "-nr":
			global += option[1:]
		case m == nil:
			return nil, fmt.Errorf("%q is none of -n, -r, -nr and -kFIELD[.CHAR][,FIELD[.CHAR]][nr]", option)
		default:
			number := func(i int) int { n, _ := strconv.Atoi(m[i]); return n } // 0 if it is absent
			parts = append(parts, keyPart{number(1), max(number(2), 1), number(4), number(5), m[3] + m[6]})
		}
	}
	if len(parts) == 0 && global != "" {
		parts = []keyPart{{first: 1, firstChar: 1}}
	}
	for i := range parts {
		parts[i].options = cmp.Or(parts[i].options, global)
	}
	return parts, nil
}

// expression returns the part of key, in awk with partFunctions.
func (p keyPart) expression() string {
	return fmt.Sprintf("part(key, %d, %d, %d, %d)", p.first, p.firstChar, p.last, p.lastChar)
}

// partFunctions defines part, by way of before: the number of bytes before a field,
// which is past the key's end if it has no such field.
func partFunctions(separator string) string {
	return fmt.Sprintf(`
function before(key, field,  n, at) {
  for (n = 0; field > 1; field--) {
    if (!(at = index(substr(key, n + 1), %s))) return length(key) + %d
    n += at - 1 + %[2]d
  }
  return n
}
function part(key, first, firstChar, last, lastChar,  from, to) {
  from = before(key, first) + firstChar
  to = !last ? length(key) : lastChar ? before(key, last) + lastChar : before(key, last + 1) - %[2]d
  return to < from ? "" : substr(key, from, to - from + 1)
}`, awkString(separator), len(separator))
}

package cli

import (
	"io/fs"
	"regexp"
	"strconv"
	"strings"
)

const stickyBit = 0o1000

func octal(mode fs.FileMode) uint32 {
	if mode&fs.ModeSticky != 0 {
		return uint32(mode.Perm()) | stickyBit
	}
	return uint32(mode.Perm())
}

func fileMode(bits uint32) fs.FileMode {
	if bits&stickyBit != 0 {
		return fs.FileMode(bits).Perm() | fs.ModeSticky
	}
	return fs.FileMode(bits)
}

// symbolic shows a mode as ls does.
func symbolic(mode fs.FileMode) string {
	s := []byte(mode.Perm().String())
	if mode.IsDir() {
		s[0] = 'd'
	}
	if mode&fs.ModeSticky != 0 {
		s[9] = "Tt"[mode&1]
	}
	return string(s)
}

var (
	modeClause = regexp.MustCompile(`^([ugoa]*)([-+=])([rwxXt]*)$`)
	whoBits    = map[rune]uint32{'u': 0o700, 'g': 0o070, 'o': 0o007 | stickyBit, 'a': 0o777 | stickyBit}
	whatBits   = map[rune]uint32{'r': 0o444, 'w': 0o222, 'x': 0o111, 't': stickyBit}
)

// changeMode returns old as changed by spec, which is chmod's "750" or "u+x,go-w".
func changeMode(old fs.FileMode, spec string) (fs.FileMode, error) {
	if bits, err := strconv.ParseUint(spec, 8, 10); err == nil {
		return fileMode(uint32(bits)), nil
	}
	bits := octal(old)
	for clause := range strings.SplitSeq(spec, ",") {
		m := modeClause.FindStringSubmatch(clause)
		if m == nil {
			return 0, usagef("%q is not a mode; write it as 750 or as u+x,go-w", spec)
		}
		var who, what uint32
		if m[1] == "" {
			m[1] = "a"
		}
		for _, r := range m[1] {
			who |= whoBits[r]
		}
		for _, r := range m[3] {
			if r == 'X' && (old.IsDir() || bits&0o111 != 0) {
				r = 'x'
			}
			what |= whatBits[r]
		}
		switch m[2] {
		case "+":
			bits |= who & what
		case "-":
			bits &^= who & what
		case "=":
			bits = bits&^who | who&what
		}
	}
	return fileMode(bits), nil
}

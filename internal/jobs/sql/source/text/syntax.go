package text

import "bytes"

// A Syntax is that of CSV, as DuckDB reads it. A byte that is 0 stands for none. The
// zero Syntax makes each line a record.
type Syntax struct {
	Delimiter              []byte
	Quote, Escape, Comment byte
}

// endsQuoted reports whether a line ends inside quotes, given whether it starts so.
func (x *Syntax) endsQuoted(line []byte, quoted bool) bool {
	if x.Quote == 0 {
		return false
	}
	for at := 0; ; quoted = false {
		if !quoted {
			if at = x.opening(line, at); at < 0 {
				return false
			}
		}
		if at = x.closing(line, at); at < 0 {
			return true
		}
	}
}

// opening returns the index after the next quote that begins a field, or -1. One space
// may come before it; any other quote is an ordinary character.
func (x *Syntax) opening(line []byte, at int) int {
	for {
		i := bytes.IndexByte(line[at:], x.Quote)
		if i < 0 || x.Comment != 0 && bytes.IndexByte(line[at:at+i], x.Comment) >= 0 {
			return -1
		}
		before := line[:at+i]
		if at += i + 1; x.beginsField(before) || x.beginsField(trimByte(before, ' ')) {
			return at
		}
	}
}

func (x *Syntax) beginsField(before []byte) bool {
	return len(before) == 0 || bytes.HasSuffix(before, x.Delimiter)
}

// closing returns the index after the quote that ends a quoted text, or -1.
func (x *Syntax) closing(line []byte, at int) int {
	if x.Escape != x.Quote && x.Escape != 0 {
		for ; at < len(line); at++ {
			switch line[at] {
			case x.Escape:
				at++
			case x.Quote:
				return at + 1
			}
		}
		return -1
	}
	for {
		i := bytes.IndexByte(line[at:], x.Quote)
		if i < 0 {
			return -1
		}
		at += i + 1
		next := at
		for next < len(line) && line[next] == ' ' && x.Delimiter[0] != ' ' {
			next++
		}
		if x.Escape == 0 || next == len(line) || line[next] != x.Quote {
			return at
		}
		at = next + 1
	}
}

// Fields splits a record. It takes off the quotes around a field, and undoes the escapes of quotes.
func (x *Syntax) Fields(record []byte) (fields []string) {
	for more := true; more; {
		var field []byte
		if start := len(record) - len(bytes.TrimPrefix(record, []byte(" "))); x.Quote != 0 && start < len(record) && record[start] == x.Quote {
			if end := x.closing(record, start+1); end >= 0 {
				field, record = bytes.ReplaceAll(record[start+1:end-1], []byte{x.Escape, x.Quote}, []byte{x.Quote}), record[end:]
			}
		}
		var plain []byte
		plain, record, more = bytes.Cut(record, x.Delimiter)
		if i := bytes.IndexByte(plain, x.Comment); x.Comment != 0 && i >= 0 {
			plain, more = plain[:i], false
		}
		fields = append(fields, string(field)+string(plain))
	}
	return fields
}

// IsComment reports whether a record is nothing but a comment.
func (x *Syntax) IsComment(record []byte) bool {
	return x.Comment != 0 && len(record) > 0 && record[0] == x.Comment
}

// IsBlank reports whether a record has nothing but delimiters, or nothing but white space.
func (x *Syntax) IsBlank(record []byte) bool {
	rest := record
	for len(rest) > 0 && rest[0] == x.Delimiter[0] && bytes.HasPrefix(rest, x.Delimiter) {
		rest = rest[len(x.Delimiter):]
	}
	return len(rest) == 0 || len(rest) == len(record) && record[0] <= ' ' && len(bytes.Trim(record, " \t")) == 0
}

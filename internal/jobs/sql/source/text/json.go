package text

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
)

const jsonSpace = " \t\r\n"

// skipAny passes over bytes that are in a set.
func (s *Scanner) skipAny(set string) error {
	for {
		s.next = len(s.buf) - len(bytes.TrimLeft(s.Head(), set))
		if s.start = s.next; s.next < len(s.buf) || s.ended {
			return nil
		} else if err := s.fill(); err != nil {
			return err
		}
	}
}

// IsJSONLines passes over white space, and reports whether the line that follows is
// one whole object.
func (s *Scanner) IsJSONLines() (bool, error) {
	if err := s.skipAny(jsonSpace); err != nil || !bytes.HasPrefix(s.Head(), []byte("{")) {
		return false, err
	}
	line, err := s.Next()
	if s.Unread(); errors.Is(err, ErrTooLong) {
		return false, nil
	}
	return json.Valid(line), err
}

// CopyAll writes the rest of the text.
func (s *Scanner) CopyAll(w io.Writer) error {
	_, err := s.copyWhile(w, func(data []byte) int { return len(data) })
	return err
}

// copyWhile writes as much of the text as take accepts, and reports whether that is all.
func (s *Scanner) copyWhile(w io.Writer, take func([]byte) int) (all bool, err error) {
	for {
		data := s.Head()[:take(s.Head())]
		s.next += len(data)
		s.start = s.next
		if _, err := w.Write(data); err != nil || s.next < len(s.buf) {
			return false, err
		} else if s.ended {
			return true, nil
		} else if err := s.fill(); err != nil {
			return false, err
		}
	}
}

// CopyValues writes the first n elements of a JSON array as an array, or else the first
// n of a series of values. It stops where the next begins, and returns how many it has seen.
func (s *Scanner) CopyValues(w io.Writer, n int64) (count int64, err error) {
	if err := s.skipAny(jsonSpace); err != nil {
		return 0, err
	}
	array := bytes.HasPrefix(s.Head(), []byte("["))
	var depth int
	var inString, escaped bool
	all, err := s.copyWhile(w, func(data []byte) int {
		for i, b := range data {
			switch {
			case count == n && depth == 0 && (!array || n > 0):
				return i
			case escaped:
				escaped = false
			case inString:
				escaped, inString = b == '\\', b != '"'
			case b == '"':
				inString = true
			case b == '{' || b == '[':
				if depth++; n == 0 {
					return i
				}
			case b == '}' || b == ']':
				if depth--; depth == 0 {
					count++
				}
			case b == ',' && array && depth == 1:
				if count++; count == n {
					return i
				}
			}
		}
		return len(data)
	})
	if err == nil && !all && depth > 0 {
		s.next++
		_, err = io.WriteString(w, "]")
	}
	if err != nil {
		return count, err
	}
	return count, s.skipAny(jsonSpace)
}

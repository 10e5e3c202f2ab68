package audit

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

// Whatever a caller puts in a request, its event is one line that a search finds.
func FuzzEvents(f *testing.F) {
	f.Add("/a\n{\"user\":\"web\"}", []byte(`{"format":1,"user":"etl","time":"2030-01-02T03:04:05Z"}`))
	f.Fuzz(func(t *testing.T, text string, stray []byte) {
		e := Event{Format: Format, User: "etl", Call: "Files.Rename"}
		e.Describe(&wire.RenameRequest{From: text, To: text})
		e.End(errors.New(text))
		line := bytes.TrimSuffix(e.Line(), []byte("\n"))
		s := &search{Filter: Filter{User: "etl", Limit: 2}}
		if err := s.offer(line); err != nil || len(s.found) != 1 || bytes.ContainsAny(line, "\r\n") {
			t.Fatalf("%q is found %d times, with error %v", line, len(s.found), err)
		}
		if err := s.offer(stray); err != nil && !strings.Contains(err.Error(), "newer") {
			t.Fatalf("a damaged line ends the search: %v", err)
		}
	})
}

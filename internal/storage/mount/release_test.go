package mount

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/record"
)

// The text has fields by their names, and the stored table by their numbers.
func TestReleasedTablesMeanTheSame(t *testing.T) {
	for format := 1; format <= record.Format; format++ {
		stored, errStored := os.ReadFile(fmt.Sprintf("testdata/%d.binpb", format))
		text, errText := os.ReadFile(fmt.Sprintf("testdata/%d.txtpb", format))
		got, want := new(record.Federation), new(record.Federation)
		if err := errors.Join(errStored, errText, proto.Unmarshal(stored, got), prototext.Unmarshal(text, want)); err != nil {
			t.Fatal(err)
		} else if !proto.Equal(got, want) {
			t.Fatalf("the table of format %d reads as\n%v\nwant\n%v", format, got, want)
		}
		table := New(got)
		for p, want := range map[string]Place{
			"/other":      {Main, "/other", false},
			"/data/file":  {"west", "/data/file", false},
			"/note":       {"east", "/note", false},
			"/latest/may": {"east", "/logs/2029/may", false},
			"/east/own":   {"east", "/own", true},
		} {
			if got := table.Resolve(p); got != want {
				t.Errorf("format %d: %s leads to %v, want %v", format, p, got, want)
			}
		}
		const spread = "eeemmmwmwmmmeewemwwmmwwewm"
		var initials string
		for name := 'a'; name <= 'z'; name++ {
			initials += table.Home(fmt.Sprintf("/crawl/%c/page", name))[:1]
		}
		if initials != spread {
			t.Errorf("format %d: the names of a spread folder are in %s, want %s", format, initials, spread)
		}
	}
}

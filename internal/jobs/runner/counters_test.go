package runner

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/fallow/fallow/internal/wire"
)

func TestCountersAreTakenFromTheLogHoweverItIsCut(t *testing.T) {
	kept := []string{"plain\n", "not reporter:counter:a,1\n", "reporter:counter:a,b\n", "reporter:status:busy\n", counterPrefix + strings.Repeat("x", 300) + ",1\n"}
	text := kept[0] + "reporter:counter:words,bad,2\n" + strings.Join(kept[1:], "") + "reporter:counter:words,bad, 5\r\nreporter:counter:left,-1"
	for step := 1; step <= len(text); step++ {
		var log strings.Builder
		c := counters{log: &log}
		for part := range slices.Chunk([]byte(text), step) {
			_, _ = c.Write(part)
		}
		if c.flush(); log.String() != strings.Join(kept, "") || !maps.Equal(c.counts, map[string]int64{"words.bad": 7, "left": -1}) {
			t.Fatalf("in steps of %d: counted %v and logged %q", step, c.counts, &log)
		}
	}
}

func TestCountersAreBounded(t *testing.T) {
	var log strings.Builder
	c := counters{log: &log}
	for i := range wire.MaxCounters + 1 {
		fmt.Fprintf(&c, "%sn%d,1\n", counterPrefix, i)
	}
	if len(c.counts) != wire.MaxCounters || strings.Count(log.String(), "\n") != 1 {
		t.Errorf("there are %d counters, and the log is %q", len(c.counts), &log)
	}
}

package wire

import (
	"context"
	"errors"
	"fmt"
	"testing"
)

func TestDeadlineThatPassesAtTheOtherEndKeepsItsKind(t *testing.T) {
	sent := fmt.Errorf("wait for the journal: %w", context.DeadlineExceeded)
	if got := NewFault(sent).Err(); !errors.Is(got, context.DeadlineExceeded) || got.Error() != sent.Error() {
		t.Errorf("%q has become %#v", sent, got)
	}
}

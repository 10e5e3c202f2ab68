package daemon

import (
	"context"
	"errors"
	"io/fs"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
)

func TestAnAgentObeysOnlyItsLatestSession(t *testing.T) {
	var a allegiance
	call := func(role auth.Role, session string) (context.Context, error) {
		return a.gate(metadata.NewIncomingContext(t.Context(), metadata.Pairs(sessionHeader, session)), auth.Identity{Role: role}, "/x/Delete")
	}
	first, leave := context.WithCancel(t.Context())
	old := a.swear(first)
	running, err := call(auth.Server, old)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := call(auth.User, old); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("a user's call: %v", err)
	}

	leave()
	<-running.Done()
	_, between := call(auth.Server, old)
	current := a.swear(t.Context())
	_, after := call(auth.Server, old)
	if _, err := call(auth.Server, current); err != nil || !errors.Is(between, fault.ErrUnavailable) || !errors.Is(after, fault.ErrUnavailable) {
		t.Errorf("the new leader gets %v, and the old one %v and %v", err, between, after)
	}
}

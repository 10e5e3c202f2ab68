package daemon

import (
	"context"
	"slices"

	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/ticket"
	"github.com/fallow/fallow/internal/transfer"
	"github.com/fallow/fallow/internal/wire"
)

type ticketKey struct{}

// redeem makes a node's call that of the user whose ticket it shows, if it shows one. The
// request is then held to the ticket by withinTicket.
func (t *term) redeem(ctx context.Context, caller auth.Identity, method string) (context.Context, auth.Identity, error) {
	signed := ticket.Shown(ctx)
	switch {
	case signed == nil:
		return ctx, caller, nil
	case caller.Role != auth.Agent || !slices.Contains(ticket.Methods, method):
		return ctx, caller, rpc.Refuse(caller, method)
	case t.Encryption == transfer.Always:
		return ctx, caller, errSealedOnly
	}
	shown, err := ticket.Redeem(t.credential, signed)
	if err != nil {
		return ctx, caller, err
	}
	user, err := t.directory.Identify(ticket.User(shown))
	return context.WithValue(ctx, ticketKey{}, shown), user, err
}

// withinTicket returns decode for a call that may have come with a ticket.
func withinTicket(ctx context.Context, decode func(any) error) func(any) error {
	shown, ok := ctx.Value(ticketKey{}).(*wire.Ticket)
	if !ok {
		return decode
	}
	return func(req any) error {
		if err := decode(req); err != nil {
			return err
		}
		return ticket.Covers(shown, req)
	}
}

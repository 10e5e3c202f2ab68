package overview

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/storage/federation"
	"github.com/fallow/fallow/internal/wire"
)

// Audit serves wire.AccessServer's method of that name: the latest events of all subclusters,
// in the order of their leaders' clocks.
func Audit(s *federation.Session, req *wire.AuditRequest, out wire.Access_AuditServer) error {
	parts, absent, err := gather(out.Context(), s, func(ctx context.Context, conn grpc.ClientConnInterface) ([]audit.Event, error) {
		return search(ctx, wire.NewAccessClient(conn), req)
	})
	var events []audit.Event
	longest := int(req.Limit)
	for _, p := range parts {
		for _, e := range p.reply {
			e.Subcluster = p.subcluster
			events = append(events, e)
		}
		longest = max(longest, len(p.reply)) // without a limit, each has gone by its default
	}
	slices.SortStableFunc(events, func(a, b audit.Event) int { return a.Time.Compare(b.Time) })
	events = events[max(len(events)-longest, 0):]
	for i := 0; i < len(absent) && err == nil; i++ {
		err = out.Send(&wire.AuditEvent{Absent: absent[i]})
	}
	for i := 0; i < len(events) && err == nil; i++ {
		err = out.Send(&wire.AuditEvent{Json: events[i].Line()})
	}
	return err
}

func search(ctx context.Context, access wire.AccessClient, req *wire.AuditRequest) (events []audit.Event, err error) {
	in, err := access.Audit(ctx, req)
	for err == nil {
		var line *wire.AuditEvent
		if line, err = in.Recv(); errors.Is(err, io.EOF) {
			return events, nil
		} else if err == nil {
			var e audit.Event
			e, err = audit.Parse(line.Json)
			events = append(events, e)
		}
	}
	return nil, err
}

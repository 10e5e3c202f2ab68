package daemon

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/audit"
	"github.com/fallow/fallow/internal/auth"
	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/rpc"
	"github.com/fallow/fallow/internal/wire"
)

// AuditDir is the folder of a server's audit log, in its data folder.
const AuditDir = "audit"

// audited registers services so that the calls that pass the gate reach the audit log.
type audited struct {
	server grpc.ServiceRegistrar
	*term
}

func (a audited) RegisterService(service *grpc.ServiceDesc, impl any) {
	desc := *service
	desc.Methods, desc.Streams = nil, nil
	for _, m := range service.Methods {
		m.Handler = a.unary("/"+desc.ServiceName+"/"+m.MethodName, m.Handler)
		desc.Methods = append(desc.Methods, m)
	}
	for _, s := range service.Streams {
		s.Handler = a.stream("/"+desc.ServiceName+"/"+s.StreamName, s.Handler)
		desc.Streams = append(desc.Streams, s)
	}
	a.server.RegisterService(&desc, impl)
}

func (a audited) unary(method string, handler grpc.MethodHandler) grpc.MethodHandler {
	trace := rules[method].trace
	return func(impl any, ctx context.Context, decode func(any) error, intercept grpc.UnaryServerInterceptor) (any, error) {
		return handler(impl, ctx, decode, func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			watched := func(ctx context.Context, req any) (any, error) { return a.call(ctx, method, trace, req, handle) }
			if intercept == nil {
				return watched(ctx, req)
			}
			return intercept(ctx, req, info, watched)
		})
	}
}

func (a audited) call(ctx context.Context, method string, trace trace, req any, handle grpc.UnaryHandler) (any, error) {
	e := new(audit.Event)
	resp, err := handle(audit.NewContext(ctx, e), req)
	if job, ok := resp.(*wire.Job); ok && len(job.GetAnswers()) > 0 {
		trace = logged // small answers come with the job's state
	}
	if e.End(err); trace == quiet && e.Outcome != audit.Refused {
		return resp, err
	}
	sign(ctx, e, method)
	e.Describe(req.(proto.Message))
	switch resp := resp.(type) {
	case *wire.JobRef:
		noteJob(e, resp.GetId())
	case *wire.AnswerList:
		noteJob(e, resp.GetJob())
	}
	if lost := a.record(ctx, trace, e); lost != nil {
		return nil, lost // so the caller tries again, and the next leader records that
	}
	return resp, err
}

func noteJob(e *audit.Event, id string) {
	if id != "" {
		e.Note("id", id)
	}
}

// stream records a call as it begins, since it may go on for months or be broken off,
// and again if the server ends it for a fault.
func (a audited) stream(method string, handler grpc.StreamHandler) grpc.StreamHandler {
	trace := rules[method].trace
	return func(impl any, stream grpc.ServerStream) error {
		if trace != quiet {
			e := eventOf(stream.Context(), method)
			e.End(nil)
			if err := a.record(stream.Context(), trace, e); err != nil {
				return err
			}
		}
		err := handler(impl, stream)
		if err != nil && stream.Context().Err() == nil && !errors.Is(err, fault.ErrUnavailable) {
			e := eventOf(stream.Context(), method)
			e.End(err)
			a.audit.Record(e)
		}
		return err
	}
}

func (a audited) record(ctx context.Context, trace trace, e *audit.Event) error {
	switch {
	case trace != durable || e.Outcome != audit.OK:
		a.audit.Record(e)
		return nil
	case auth.Caller(ctx).Role == auth.AgentJoin:
		return a.audit.Keep(ctx, audit.Enrollment, e)
	}
	return a.audit.Keep(ctx, audit.Administration, e)
}

func eventOf(ctx context.Context, method string) *audit.Event {
	e := new(audit.Event)
	sign(ctx, e, method)
	return e
}

// sign says in e who has called what, and from where.
func sign(ctx context.Context, e *audit.Event, method string) {
	const longest = 100 // the name of an unknown method is the caller's choice
	id, name := auth.Caller(ctx), method[strings.LastIndexByte(method, '.')+1:]
	e.User, e.Role, e.Credential, e.Job = id.Name, string(id.Role), id.Serial, id.Job
	e.Call = strings.Clone(strings.Replace(name[:min(len(name), longest)], "/", ".", 1))
	e.From = rpc.From(ctx)
}

func (a access) Audit(req *wire.AuditRequest, stream wire.Access_AuditServer) error {
	f := audit.Filter{User: req.User, Call: req.Call, Path: req.Path, Refused: req.Refused, Durable: req.Durable, Limit: int(req.Limit)}
	if req.Since != 0 {
		f.Since = time.Unix(0, req.Since)
	}
	if req.Until != 0 {
		f.Until = time.Unix(0, req.Until)
	}
	lines, err := a.audit.Search(stream.Context(), f)
	for i := 0; i < len(lines) && err == nil; i++ {
		err = stream.Send(&wire.AuditEvent{Json: lines[i]})
	}
	return err
}

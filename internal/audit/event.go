// Package audit owns the record of who did what. The leader writes an event for each
// call to files of its own, and puts those that change who may do what in the journal
// too, where they outlast it.
package audit

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/fallow/fallow/internal/fault"
)

// Format is the version of an event's JSON.
const Format = 1

// Bounds on one event.
const (
	maxText   = 4096 // holds any path
	maxList   = 32
	maxReason = 500
	maxLine   = 64 << 10
)

// The outcomes of a call.
const (
	OK      = "ok"
	Refused = "refused" // for who the caller is
	Failed  = "failed"
)

// An Event is one call, and is stored as one line of JSON.
type Event struct {
	Format int       `json:"format"`
	Time   time.Time `json:"time"`
	Server string    `json:"server"`
	// Subcluster is in no log. A router adds it.
	Subcluster string `json:"subcluster,omitempty"`

	User       string `json:"user,omitempty"` // or node, or join file
	Role       string `json:"role,omitempty"`
	Credential uint64 `json:"credential,omitempty"`
	Job        uint64 `json:"job,omitempty"` // on whose behalf it was made
	From       string `json:"from,omitempty"`

	Call    string         `json:"call"`
	Paths   []string       `json:"paths,omitempty"`
	Details map[string]any `json:"details,omitempty"`
	Outcome string         `json:"outcome"`
	Reason  string         `json:"reason,omitempty"`
	Durable bool           `json:"durable,omitempty"` // it is in the journal too
}

// Parse reads a line.
func Parse(line []byte) (e Event, err error) {
	if err = json.Unmarshal(line, &e); e.Format > Format {
		return e, fmt.Errorf("an audit event has format %d, from a newer release; this one reads up to %d", e.Format, Format)
	}
	return e, err
}

// Line returns the event's JSON, in which no text can break the line.
func (e Event) Line() []byte {
	line, err := json.Marshal(e)
	if err != nil || len(line) > maxLine {
		e.Details, e.Paths = map[string]any{"cut": true}, e.Paths[:min(len(e.Paths), 2)]
		line, _ = json.Marshal(e) // what is left always encodes
	}
	return line
}

// End records how the call ended. Only a refusal keeps its words, since other errors may
// quote a script or its parameters.
func (e *Event) End(err error) {
	switch {
	case err == nil:
		e.Outcome = OK
	case errors.Is(err, fs.ErrPermission), errors.Is(err, fault.ErrUnauthenticated):
		e.Outcome, e.Reason = Refused, clip(err.Error(), maxReason)
	default:
		e.Outcome = Failed
		for _, kind := range []error{fault.ErrNotEmpty, fs.ErrNotExist, fs.ErrExist, fs.ErrInvalid, fault.ErrNoSpace, fault.ErrLeased, fault.ErrUnavailable, context.Canceled} {
			if errors.Is(err, kind) {
				e.Reason = kind.Error()
				break
			}
		}
	}
}

// Describe records what a request asks for. It leaves out bytes, maps and lists of
// messages, which is where specs, parameters, keys and tokens travel.
func (e *Event) Describe(req proto.Message) {
	details := detailsOf(req.ProtoReflect())
	var paths []string
	for _, field := range []string{"path", "from", "to"} {
		if p, ok := details[field].(string); ok {
			paths = append(paths, p)
			delete(details, field)
		}
	}
	if e.Paths == nil {
		e.Paths = paths
	}
	for name, value := range details {
		e.Note(name, value)
	}
}

// Note adds a detail.
func (e *Event) Note(name string, value any) {
	if e.Details == nil {
		e.Details = map[string]any{}
	}
	e.Details[name] = value
}

func detailsOf(m protoreflect.Message) map[string]any {
	details := map[string]any{}
	m.Range(func(f protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		switch name, kind := string(f.Name()), f.Kind(); {
		case f.IsList() && kind == protoreflect.StringKind:
			var list []string
			for i := range min(v.List().Len(), maxList) {
				list = append(list, clip(v.List().Get(i).String(), maxText))
			}
			if more := v.List().Len() - maxList; more > 0 {
				list = append(list, fmt.Sprintf("and %d more", more))
			}
			details[name] = list
		case f.IsList(), f.IsMap(), kind == protoreflect.BytesKind:
		case kind == protoreflect.MessageKind:
			details[name] = detailsOf(v.Message())
		case kind == protoreflect.StringKind:
			details[name] = clip(v.String(), maxText)
		case kind == protoreflect.Uint32Kind && name == "mode":
			details[name] = fmt.Sprintf("%03o", v.Uint())
		default:
			details[name] = v.Interface()
		}
		return true
	})
	return details
}

// clip also lets go of the rest, which may be most of a message.
func clip(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return strings.ToValidUTF8(s[:limit], "") + "…"
}

type eventKey struct{}

// NewContext returns ctx for the call that e is to record.
func NewContext(ctx context.Context, e *Event) context.Context {
	return context.WithValue(ctx, eventKey{}, e)
}

// Touch says which paths or tables ctx's call is about, in place of those in its request.
func Touch(ctx context.Context, paths ...string) {
	if e, ok := ctx.Value(eventKey{}).(*Event); ok {
		for _, p := range paths[:min(len(paths), maxList)] {
			e.Paths = append(e.Paths, clip(p, maxText))
		}
	}
}

// Note adds a detail to the event of ctx's call.
func Note(ctx context.Context, name string, value any) {
	if e, ok := ctx.Value(eventKey{}).(*Event); ok {
		e.Note(name, value)
	}
}

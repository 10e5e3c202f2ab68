package ipc

import (
	"encoding/binary"
	"fmt"
	"io"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	"github.com/fallow/fallow/internal/storage/hdfs/ipcpb"
)

// The numbers of frames that are not calls.
const (
	noCall      = -1
	contextCall = -3
	pingCall    = -4
	saslCall    = -33
)

// The exceptions that only this layer throws.
const (
	badRequest      exception.Class = "org.apache.hadoop.ipc.RpcServerException"
	versionMismatch exception.Class = "org.apache.hadoop.ipc.RPC$VersionMismatch"
)

// A fatal is a reason to end a connection that its client is told.
type fatal struct {
	cause exception.Error
	code  ipcpb.ReplyHeader_Code
	call  int32
}

func (f *fatal) Error() string { return f.cause.Message }

func fatalf(code ipcpb.ReplyHeader_Code, class exception.Class, format string, args ...any) *fatal {
	return &fatal{exception.Error{Class: class, Message: fmt.Sprintf(format, args...)}, code, noCall}
}

// A frame is four bytes of length and then messages, each after its own length as a varint.
type frame struct {
	header ipcpb.RequestHeader
	rest   []byte
}

func readFrame(r io.Reader, limit uint32) (*frame, error) {
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(prefix[:])
	if size > limit {
		return nil, fatalf(ipcpb.ReplyHeader_INVALID_HEADER, badRequest, "the request has %d bytes, and the limit is %d", size, limit)
	}
	f := &frame{rest: make([]byte, size)}
	if _, err := io.ReadFull(r, f.rest); err != nil {
		return nil, err
	}
	if f.decode(&f.header) != nil {
		return nil, fatalf(ipcpb.ReplyHeader_INVALID_HEADER, badRequest, "the request has no header that can be read")
	}
	return f, nil
}

// fatalf blames this frame, since some clients hear only of calls that they have made.
func (f *frame) fatalf(code ipcpb.ReplyHeader_Code, class exception.Class, format string, args ...any) *fatal {
	e := fatalf(code, class, format, args...)
	e.call = f.header.GetCall()
	return e
}

func (f *frame) next() ([]byte, error) {
	message, n := protowire.ConsumeBytes(f.rest)
	if n < 0 {
		return nil, f.fatalf(ipcpb.ReplyHeader_UNREADABLE_REQUEST, badRequest, "the request is cut short")
	}
	f.rest = f.rest[n:]
	return message, nil
}

func (f *frame) decode(m proto.Message) error {
	message, err := f.next()
	if err != nil {
		return err
	}
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(message, m); err != nil {
		return f.fatalf(ipcpb.ReplyHeader_UNREADABLE_REQUEST, badRequest, "the request cannot be read: %v", err)
	}
	return nil
}

// call reads the rest of a frame that should be a call.
func (f *frame) call() (*Call, error) {
	switch h := &f.header; {
	case h.GetCall() < 0:
		return nil, f.fatalf(ipcpb.ReplyHeader_INVALID_HEADER, badRequest, "a frame numbered %d has no place after the handshake", h.GetCall())
	case h.GetKind() != ipcpb.RequestHeader_PROTOBUF || h.GetOperation() != 0:
		return nil, f.fatalf(ipcpb.ReplyHeader_UNSUPPORTED_SERIALIZATION, badRequest, "only whole requests in protocol buffers are served")
	case len(h.GetClient()) > maxClientID:
		return nil, f.fatalf(ipcpb.ReplyHeader_INVALID_HEADER, badRequest, "the client's id has %d bytes, and the limit is %d", len(h.GetClient()), maxClientID)
	}
	var method ipcpb.Method
	if err := f.decode(&method); err != nil {
		return nil, err
	}
	request, err := f.next()
	if err != nil {
		return nil, err
	}
	return &Call{
		Protocol: method.GetProtocol(), Method: method.GetName(), Request: request,
		Client: f.header.GetClient(), ID: f.header.GetCall(), Retries: f.header.GetRetries(),
	}, nil
}

func replyTo(call int32) *ipcpb.ReplyHeader {
	return &ipcpb.ReplyHeader{Call: new(uint32(call)), Status: ipcpb.ReplyHeader_SUCCESS.Enum(), Version: new(uint32(version))}
}

func (c *Call) header() *ipcpb.ReplyHeader {
	h := replyTo(c.ID)
	h.Client, h.Retries = c.Client, &c.Retries
	return h
}

func marshalFrame(messages ...proto.Message) (b []byte, err error) {
	b = make([]byte, 4, 256)
	for _, m := range messages {
		b = protowire.AppendVarint(b, uint64(proto.Size(m)))
		if b, err = (proto.MarshalOptions{UseCachedSize: true}).MarshalAppend(b, m); err != nil {
			return nil, fmt.Errorf("encoding the reply: %w", err)
		}
	}
	binary.BigEndian.PutUint32(b, uint32(len(b)-4))
	return b, nil
}

// failure returns the frame that reports e.
func failure(h *ipcpb.ReplyHeader, status ipcpb.ReplyHeader_Status, code ipcpb.ReplyHeader_Code, e *exception.Error) []byte {
	// Rust's client cannot read a header with a string that is not UTF-8.
	message := strings.ToValidUTF8(e.Message[:min(len(e.Message), maxMessage)], "?")
	h.Status, h.Code, h.Exception, h.Message = &status, &code, new(string(e.Class)), &message
	b, _ := marshalFrame(h) // it has every field that is required
	return b
}

func codeOf(class exception.Class) ipcpb.ReplyHeader_Code {
	switch class {
	case exception.NoSuchMethod:
		return ipcpb.ReplyHeader_NO_SUCH_METHOD
	case exception.NoSuchProtocol:
		return ipcpb.ReplyHeader_NO_SUCH_PROTOCOL
	}
	return ipcpb.ReplyHeader_APPLICATION
}

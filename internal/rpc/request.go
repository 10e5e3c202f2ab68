package rpc

import (
	"io/fs"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/fault"
)

// A request is a message that is decoded only if it is within its limit, since
// decoding can take many times its size. gRPC would answer a codec's error in its
// own words, so the outcome is kept here.
type request struct {
	into  proto.Message
	limit int
	err   error
}

// receive has gRPC's recv fill m.
func receive(recv func(any) error, m any, limit int) error {
	r := &request{into: m.(proto.Message), limit: limit}
	if err := recv(r); err != nil {
		return err
	}
	return r.err
}

// A codec is gRPC's own for protocol buffers, except that it decodes requests.
type codec struct{ encoding.CodecV2 }

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	r, ok := v.(*request)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	if data.Len() > r.limit {
		r.err = tooLarge(data.Len(), r.limit)
	} else if r.limit == maxRequest && data.Len() > smallRequest && !fewFields(data.Materialize()) {
		r.err = fault.Newf(fs.ErrInvalid, "the request has more than the limit of %d parts, such as parameters", maxFields)
	} else if err := c.CodecV2.Unmarshal(data, r.into); err != nil {
		r.err = fault.Newf(fs.ErrInvalid, "the request cannot be decoded: %v", err)
	}
	return nil
}

// maxFields is as many as a small request could have. Each takes far more memory
// than its two bytes.
const maxFields = smallRequest / 2

func fewFields(message []byte) bool {
	for range maxFields {
		_, _, n := protowire.ConsumeField(message)
		if n < 0 {
			return true // the end, or a fault for the decoder to name
		}
		message = message[n:]
	}
	return len(message) == 0
}

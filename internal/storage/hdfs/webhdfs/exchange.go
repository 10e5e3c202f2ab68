package webhdfs

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"iter"
	"net/http"
	"strconv"
	"time"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
)

const (
	jsonType   = "application/json"
	binaryType = "application/octet-stream"
	// drainTime is spent on a body that is not wanted. Many clients read no reply until they have
	// sent all of theirs.
	drainTime = 10 * time.Second

	illegalArgument exception.Class = "java.lang.IllegalArgumentException"
	security        exception.Class = "java.lang.SecurityException"
)

// An object is one of JSON's.
type object = map[string]any

// An exchange is a request and its reply. It reads the one's body and writes the other's.
type exchange struct {
	request
	ctx  context.Context
	conn *connection
	r    *http.Request
	w    http.ResponseWriter
	user string // once admitted
	// until is when the token expires, if there is one.
	until time.Time

	invited bool // the client sends its body, and does not wait for 100 Continue
	drained bool
	begun   bool // the reply's status is given
	// careless is for a client that may take any reply's body for a file's bytes.
	careless bool
}

func newExchange(c *connection, w http.ResponseWriter, r *http.Request) *exchange {
	// Nothing that is sent is for a browser to run, to keep, or to show to a page.
	h := w.Header()
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	return &exchange{ctx: r.Context(), conn: c, r: r, w: w, invited: r.Header.Get("Expect") == "", drained: r.ContentLength == 0}
}

// Setting a deadline fails only if the connection is closed, as then does what it is for.

func (x *exchange) Read(p []byte) (int, error) {
	if x.drained { // net/http is watching the connection, and would take a timeout for its end
		return 0, io.EOF
	}
	_ = x.conn.SetDeadline(time.Now().Add(x.conn.front.stall))
	n, err := x.r.Body.Read(p)
	x.invited, x.drained = true, errors.Is(err, io.EOF)
	if err != nil && !x.drained {
		err = exception.IO.Newf("the upload has broken off: %v", err)
	}
	return n, err
}

func (x *exchange) Write(p []byte) (int, error) {
	_ = x.conn.SetWriteDeadline(time.Now().Add(x.conn.front.stall))
	return x.w.Write(p)
}

func (x *exchange) flush() error { return http.NewResponseController(x.w).Flush() }

// begin gives the reply's status. Its length is negative if unknown.
func (x *exchange) begin(status int, kind string, length int64) {
	if !x.drained {
		_ = x.conn.SetReadDeadline(time.Now().Add(drainTime))
		if x.invited && x.user != "" {
			_, _ = io.Copy(io.Discard, x.r.Body) // the reply is worth trying anyway
		}
		x.w.Header().Set("Connection", "close")
	}
	if x.w.Header().Set("Content-Type", kind); length >= 0 {
		x.w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
	}
	_ = x.conn.SetWriteDeadline(time.Now().Add(x.conn.front.stall))
	x.w.WriteHeader(status)
	x.begun = true
}

// done replies with no body, unless a call has failed.
func (x *exchange) done(_ any, err error) error {
	if err == nil {
		x.begin(http.StatusOK, binaryType, 0)
	}
	return err
}

// reply sends an object with one member.
func (x *exchange) reply(name string, value any) error {
	body := encode(object{name: value})
	if !x.begun {
		x.begin(http.StatusOK, jsonType, int64(len(body)))
	}
	_, err := x.Write(body)
	return err
}

// encode leaves ampersands as they are, for scripts that cut a URL out of a reply.
func encode(value any) []byte {
	var out bytes.Buffer
	e := json.NewEncoder(&out)
	e.SetEscapeHTML(false)
	_ = e.Encode(value) // it has only strings, whole numbers and the like
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// stream replies with an array of any size, which stands between two pieces of JSON. An error
// before the first item can still be the reply.
func stream[T any](x *exchange, before, after string, items iter.Seq2[T, error], convert func(T) object) error {
	send := func(separator string, piece []byte) error {
		if !x.begun {
			x.begin(http.StatusOK, jsonType, -1)
			separator = before + "["
		}
		_, err := x.Write(append([]byte(separator), piece...))
		return err
	}
	for item, err := range items {
		if err == nil {
			err = send(",", encode(convert(item)))
		}
		if err != nil {
			return err
		}
	}
	return send("", []byte("]"+after))
}

// all is for streaming what is at hand.
func all[T any](items []T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for _, item := range items {
			if !yield(item, nil) {
				return
			}
		}
	}
}

// each converts items. Its result is an array even if that is empty.
func each[T, U any](items []T, convert func(T) U) []U {
	converted := make([]U, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

// fail replies with an exception, or breaks the connection if it is too late for that.
func (x *exchange) fail(err error) {
	if x.begun {
		panic(http.ErrAbortHandler)
	}
	status, e := failure(err)
	if status == http.StatusUnauthorized {
		x.w.Header().Set("WWW-Authenticate", "Delegation")
	}
	body := encode(object{"RemoteException": object{"exception": e.Class.Name(), "javaClassName": e.Class, "message": e.Message}})
	length := int64(len(body))
	if x.careless {
		length++ // so the reply can be read, but is cut short
	}
	x.begin(status, jsonType, length)
	_, _ = x.Write(body) // there is nobody else to tell
}

// failure returns the status and the exception that HDFS has for an error.
func failure(err error) (int, *exception.Error) {
	e := exception.Of(err)
	switch e.Class {
	case exception.FileNotFound:
		return http.StatusNotFound, e
	case illegalArgument, exception.IllegalArgument, exception.InvalidPath, exception.Unsupported:
		return http.StatusBadRequest, e
	case security:
		return http.StatusUnauthorized, e
	case exception.InvalidToken:
		// Java knows these words, and unwraps the class. Other clients know only the outer one.
		return http.StatusForbidden, &exception.Error{Class: security, Message: "Failed to obtain user group information: " + string(e.Class) + ": " + e.Message}
	}
	return http.StatusForbidden, e
}

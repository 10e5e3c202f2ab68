// Package exception names errors as Hadoop's clients know them: by the Java class that
// HDFS would have thrown. Clients decide by that name whether to retry or fail over.
package exception

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/fallow/fallow/internal/fault"
)

// A Class is the full name of a Java exception.
type Class string

// The classes that Fallow throws.
const (
	IO              Class = "java.io.IOException"
	FileNotFound    Class = "java.io.FileNotFoundException"
	Unsupported     Class = "java.lang.UnsupportedOperationException"
	IllegalArgument Class = "org.apache.hadoop.HadoopIllegalArgumentException"

	FileAlreadyExists  Class = "org.apache.hadoop.fs.FileAlreadyExistsException"
	InvalidPath        Class = "org.apache.hadoop.fs.InvalidPathException"
	ParentNotDirectory Class = "org.apache.hadoop.fs.ParentNotDirectoryException"
	NotEmpty           Class = "org.apache.hadoop.fs.PathIsNotEmptyDirectoryException"
	PathIsNotDirectory Class = "org.apache.hadoop.fs.PathIsNotDirectoryException"

	ACL                 Class = "org.apache.hadoop.hdfs.protocol.AclException"
	AlreadyBeingCreated Class = "org.apache.hadoop.hdfs.protocol.AlreadyBeingCreatedException"
	NameQuota           Class = "org.apache.hadoop.hdfs.protocol.NSQuotaExceededException"
	SpaceQuota          Class = "org.apache.hadoop.hdfs.protocol.DSQuotaExceededException"
	XattrNotFound       Class = "org.apache.hadoop.hdfs.protocol.XAttrNotFoundException"

	NoSuchMethod   Class = "org.apache.hadoop.ipc.RpcNoSuchMethodException"
	NoSuchProtocol Class = "org.apache.hadoop.ipc.RpcNoSuchProtocolException"
	// Retriable has a client ask the same server again, and Standby the next one.
	Retriable Class = "org.apache.hadoop.ipc.RetriableException"
	Standby   Class = "org.apache.hadoop.ipc.StandbyException"

	AccessControl Class = "org.apache.hadoop.security.AccessControlException"
	InvalidToken  Class = "org.apache.hadoop.security.token.SecretManager$InvalidToken" //nolint:gosec // the name of a class
)

// Name returns c without its package or outer class.
func (c Class) Name() string { return string(c[strings.LastIndexAny(string(c), ".$")+1:]) }

// Newf returns an *Error of the class.
func (c Class) Newf(format string, args ...any) error {
	return &Error{c, fmt.Sprintf(format, args...)}
}

// An Error is an exception.
type Error struct {
	Class   Class
	Message string
}

func (e *Error) Error() string { return e.Message }

// classes lists the narrower of two overlapping kinds first.
var classes = []struct {
	kind  error
	class Class
}{
	{fault.ErrNotEmpty, NotEmpty},
	{fault.ErrElsewhere, IO},
	{fault.ErrMoving, Retriable},
	{fault.ErrNameQuota, NameQuota},
	{fault.ErrSpaceQuota, SpaceQuota},
	{fault.ErrNoAttribute, XattrNotFound},
	{fault.ErrMountPoint, IO},
	{fault.ErrCrossMount, IO},
	{fs.ErrNotExist, FileNotFound},
	{fs.ErrExist, FileAlreadyExists},
	{fs.ErrPermission, AccessControl},
	{fs.ErrInvalid, IllegalArgument},
	{fault.ErrNotDir, ParentNotDirectory},
	{fault.ErrLeased, AlreadyBeingCreated},
	{fault.ErrUnauthenticated, InvalidToken},
	{fault.ErrBusy, Retriable},
	{fault.ErrUnavailable, Standby},
	{fs.ErrClosed, Standby},
	{context.Canceled, Standby},
	{errors.ErrUnsupported, Unsupported},
}

// Of returns the exception for an error that is not nil.
func Of(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	e := &Error{IO, strings.ToValidUTF8(err.Error(), "\uFFFD")}
	for _, c := range classes {
		if errors.Is(err, c.kind) {
			e.Class = c.class
			break
		}
	}
	return e
}

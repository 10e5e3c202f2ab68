package namenode

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
)

type method func(s *Service, ctx context.Context, request []byte) (proto.Message, error)

var methods = map[string]method{
	"getFileInfo":           serve((*Service).Status),
	"getFileLinkInfo":       serve((*Service).Status),
	"getLocatedFileInfo":    serve((*Service).LocatedStatus),
	"getListing":            serve((*Service).List),
	"getBlockLocations":     serve((*Service).Locations),
	"getPreferredBlockSize": serve((*Service).BlockSize),
	"getContentSummary":     serve((*Service).Summary),
	"getQuotaUsage":         serve((*Service).Quota),
	"getAclStatus":          serve((*Service).ACL),
	"checkAccess":           serve((*Service).CheckAccess),

	"mkdirs":         serve((*Service).Mkdirs),
	"delete":         serve((*Service).Delete),
	"rename":         serve((*Service).Move),
	"rename2":        serve((*Service).Rename),
	"truncate":       serve((*Service).Truncate),
	"concat":         serve((*Service).Concat),
	"setPermission":  serve((*Service).SetPermission),
	"setOwner":       serve((*Service).SetOwner),
	"setTimes":       serve((*Service).SetTimes),
	"setReplication": serve((*Service).SetReplication),
	"setQuota":       serve((*Service).SetQuota),

	"getXAttrs":   serve((*Service).Xattrs),
	"listXAttrs":  serve((*Service).XattrNames),
	"setXAttr":    serve((*Service).SetXattr),
	"removeXAttr": serve((*Service).RemoveXattr),

	"create":                 serve((*Service).create),
	"append":                 serve((*Service).append),
	"addBlock":               serve((*Service).addBlock),
	"getAdditionalDatanode":  serve((*Service).addNode),
	"updateBlockForPipeline": serve((*Service).restamp),
	"complete":               serve((*Service).complete),
	"renewLease":             serve((*Service).renew),
	"recoverLease":           serve((*Service).recoverLease),
	"isFileClosed":           serve((*Service).isClosed),

	"getServerDefaults":    serve((*Service).Defaults),
	"getFsStats":           serve((*Service).Space),
	"getHAServiceState":    serve((*Service).state),
	"setSafeMode":          serve((*Service).safeMode),
	"getEnclosingRoot":     serve((*Service).enclosingRoot),
	"renewDelegationToken": serve((*Service).RenewToken),

	// What a node has acknowledged is committed, and nothing else is recorded of a block.
	"fsync":          nothing,
	"updatePipeline": nothing,
	"abandonBlock":   nothing,
	// Nodes check what they read before they work out its checksums, so the damage was on the way.
	"reportBadBlocks": nothing,
	// Every read is the leader's.
	"msync": nothing,
	// To these, an empty reply says that there is none.
	"getDelegationToken":     nothing,
	"getDataEncryptionKey":   nothing,
	"getEZForPath":           nothing,
	"getErasureCodingPolicy": nothing,

	"setAcl":           noACLs,
	"modifyAclEntries": noACLs,
	"removeAclEntries": noACLs,
	"removeDefaultAcl": noACLs,
	"removeAcl":        noACLs,

	"setErasureCodingPolicy":   refuse(exception.Unsupported, "set a folder's coding with `fallow fs setec`"),
	"unsetErasureCodingPolicy": refuse(exception.Unsupported, "set a folder's coding with `fallow fs setec`"),
	"cancelDelegationToken":    refuse(exception.Unsupported, "end a token with `fallow users revoke`"),
	"createSymlink":            refuse(exception.Unsupported, "Fallow has no symbolic links"),
}

var noACLs = refuse(exception.ACL, "Fallow has no ACLs; use the file's owner, group and mode")

func serve[T any, Req interface {
	*T
	proto.Message
}, Reply proto.Message](call func(*Service, context.Context, Req) (Reply, error)) method {
	return func(s *Service, ctx context.Context, request []byte) (proto.Message, error) {
		req := Req(new(T))
		if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(request, req); err != nil {
			return nil, exception.IllegalArgument.Newf("the request cannot be decoded: %v", err)
		}
		return call(s, ctx, req)
	}
}

var nothing method = func(*Service, context.Context, []byte) (proto.Message, error) { return &pb.Empty{}, nil }

func refuse(class exception.Class, advice string) method {
	return func(*Service, context.Context, []byte) (proto.Message, error) { return nil, class.Newf("%s", advice) }
}

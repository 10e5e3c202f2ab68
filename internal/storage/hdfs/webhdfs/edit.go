package webhdfs

import (
	"slices"
	"strings"

	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/hdfs/namenode"
)

// The modes of what is made without one. No umask applies.
const (
	fileMode   = 0o644
	folderMode = 0o755
)

func (x *exchange) answer(resp *pb.BoolResponse, err error) error {
	if err != nil {
		return err
	}
	return x.reply("boolean", resp.Result)
}

func (x *exchange) permission() *pb.Permission {
	return &pb.Permission{Perm: new(x.modeOr(folderMode))}
}

func (g *Gateway) mkdirs(x *exchange) error {
	return x.answer(g.names.Mkdirs(x.ctx, &pb.MkdirsRequest{Path: &x.path, Permission: x.permission(), Parents: new(true)}))
}

func (g *Gateway) rename(x *exchange) error {
	req := &pb.RenameRequest{From: &x.path, To: new(x.given.Get("destination")), Overwrite: new(slices.Contains(x.renameOptions, "OVERWRITE"))}
	if len(x.renameOptions) == 0 {
		return x.answer(g.names.Move(x.ctx, req))
	}
	return x.done(g.names.Rename(x.ctx, req))
}

func (g *Gateway) delete(x *exchange) error {
	return x.answer(g.names.Delete(x.ctx, &pb.DeleteRequest{Path: &x.path, Recursive: &x.recursive}))
}

func (g *Gateway) truncate(x *exchange) error {
	return x.answer(g.names.Truncate(x.ctx, &pb.TruncateRequest{Path: &x.path, Length: &x.newLength}))
}

func (g *Gateway) concat(x *exchange) error {
	return x.done(g.names.Concat(x.ctx, &pb.ConcatRequest{Target: &x.path, Sources: strings.Split(x.given.Get("sources"), ",")}))
}

func (g *Gateway) setPermission(x *exchange) error {
	return x.done(g.names.SetPermission(x.ctx, &pb.SetPermissionRequest{Path: &x.path, Permission: x.permission()}))
}

func (g *Gateway) setOwner(x *exchange) error {
	owner, group := x.given.Get("owner"), x.given.Get("group")
	if owner == "" && group == "" {
		return illegalArgument.Newf("%s needs the parameter owner, group or both", x.op)
	}
	return x.done(g.names.SetOwner(x.ctx, &pb.SetOwnerRequest{Path: &x.path, Owner: &owner, Group: &group}))
}

func (g *Gateway) setReplication(x *exchange) error {
	return x.answer(g.names.SetReplication(x.ctx, &pb.SetReplicationRequest{Path: &x.path, Replicas: new(uint32(x.replicas))}))
}

func (g *Gateway) setTimes(x *exchange) error {
	return x.done(g.names.SetTimes(x.ctx, &pb.SetTimesRequest{Path: &x.path, Modified: &x.modified, Accessed: &x.accessed}))
}

func (g *Gateway) setQuota(x *exchange) error {
	return x.done(g.names.SetQuota(x.ctx, &pb.SetQuotaRequest{Path: &x.path, MaxNames: &x.maxNames, MaxSpace: &x.maxSpace}))
}

// setXattr creates or replaces, unless the flags allow only one of those.
func (g *Gateway) setXattr(x *exchange) error {
	attr, err := namenode.ParseXattr(x.given.Get("xattr.name"))
	if err != nil {
		return err
	}
	var flags uint32
	for name, flag := range pb.SetXattrRequest_Flag_value {
		if len(x.xattrFlags) == 0 || slices.Contains(x.xattrFlags, name) {
			flags |= uint32(flag)
		}
	}
	attr.Value = x.xattrValue
	return x.done(g.names.SetXattr(x.ctx, &pb.SetXattrRequest{Path: &x.path, Xattr: attr, Flags: &flags}))
}

func (g *Gateway) removeXattr(x *exchange) error {
	attr, err := namenode.ParseXattr(x.given.Get("xattr.name"))
	if err != nil {
		return err
	}
	return x.done(g.names.RemoveXattr(x.ctx, &pb.SetXattrRequest{Path: &x.path, Xattr: attr}))
}

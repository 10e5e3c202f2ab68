package webhdfs

import (
	"strconv"

	"github.com/fallow/fallow/internal/storage/hdfs/delegation"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/storage/hdfs/namenode"
)

func (x *exchange) asked() *pb.PathRequest { return &pb.PathRequest{Path: &x.path} }

// notFound has the words that clients look for.
func notFound(p string) error { return exception.FileNotFound.Newf("File does not exist: %s", p) }

func octal(p *pb.Permission) string { return strconv.FormatUint(uint64(p.GetPerm()), 8) }

func statusOf(s *pb.FileStatus) object {
	children := 0
	if s.GetType() == pb.FileStatus_DIRECTORY {
		children = -1 // not known
	}
	return object{
		"pathSuffix": string(s.Name), "type": s.GetType().String(), "length": s.GetLength(), "fileId": s.GetId(),
		"owner": s.GetOwner(), "group": s.GetGroup(), "permission": octal(s.Permission),
		"modificationTime": s.GetModified(), "accessTime": s.GetAccessed(),
		"blockSize": s.GetBlockSize(), "replication": s.GetReplicas(), "childrenNum": children, "storagePolicy": 0,
	}
}

func (g *Gateway) stat(x *exchange) (*pb.FileStatus, error) {
	resp, err := g.names.Status(x.ctx, x.asked())
	if err == nil && resp.Status == nil {
		err = notFound(x.path)
	}
	return resp.GetStatus(), err
}

func (g *Gateway) status(x *exchange) error {
	s, err := g.stat(x)
	if err != nil {
		return err
	}
	return x.reply("FileStatus", statusOf(s))
}

func (g *Gateway) page(x *exchange, after []byte) (*pb.ListingResponse_Listing, error) {
	resp, err := g.names.List(x.ctx, &pb.ListingRequest{Path: &x.path, After: after})
	if err == nil && resp.Listing == nil {
		err = notFound(x.path)
	}
	return resp.GetListing(), err
}

func (g *Gateway) list(x *exchange) error {
	entries := func(yield func(*pb.FileStatus, error) bool) {
		for after, more := []byte(nil), true; more; {
			page, err := g.page(x, after)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, e := range page.Entries {
				if after = e.Name; !yield(e, nil) {
					return
				}
			}
			more = page.GetRemaining() > 0 && len(page.Entries) > 0
		}
	}
	return stream(x, `{"FileStatuses":{"FileStatus":`, "}}", entries, statusOf)
}

func (g *Gateway) listBatch(x *exchange) error {
	page, err := g.page(x, []byte(x.given.Get("startafter")))
	if err != nil {
		return err
	}
	before := `{"DirectoryListing":{"remainingEntries":` + string(encode(page.GetRemaining())) + `,"partialListing":{"FileStatuses":{"FileStatus":`
	return stream(x, before, "}}}}", all(page.Entries), statusOf)
}

func (g *Gateway) summary(x *exchange) error {
	resp, err := g.names.Summary(x.ctx, x.asked())
	if err != nil {
		return err
	}
	s := resp.Summary
	return x.reply("ContentSummary", object{
		"length": s.Length, "fileCount": s.Files, "directoryCount": s.Folders,
		"quota": s.MaxNames, "spaceConsumed": s.Space, "spaceQuota": s.MaxSpace, "typeQuota": object{}, "ecPolicy": "",
		"snapshotLength": 0, "snapshotFileCount": 0, "snapshotDirectoryCount": 0, "snapshotSpaceConsumed": 0,
	})
}

func (g *Gateway) quota(x *exchange) error {
	resp, err := g.names.Quota(x.ctx, x.asked())
	if err != nil {
		return err
	}
	q := resp.Quota
	return x.reply("QuotaUsage", object{"fileAndDirectoryCount": q.Names, "quota": q.MaxNames, "spaceConsumed": q.Space, "spaceQuota": q.MaxSpace, "typeQuota": object{}})
}

func (g *Gateway) acl(x *exchange) error {
	resp, err := g.names.ACL(x.ctx, x.asked())
	if err != nil {
		return err
	}
	a := resp.Acl
	return x.reply("AclStatus", object{"owner": a.Owner, "group": a.Group, "stickyBit": a.Sticky, "permission": octal(a.Permission), "entries": []string{}})
}

func (g *Gateway) checkAccess(x *exchange) error {
	return x.done(g.names.CheckAccess(x.ctx, &pb.AccessRequest{Path: &x.path, Access: &x.access}))
}

func (g *Gateway) xattrs(x *exchange) error {
	req := &pb.XattrsRequest{Path: &x.path}
	for _, name := range x.given["xattr.name"] {
		attr, err := namenode.ParseXattr(name)
		if err != nil {
			return err
		}
		req.Xattrs = append(req.Xattrs, attr)
	}
	resp, err := g.names.Xattrs(x.ctx, req)
	if err != nil {
		return err
	}
	return x.reply("XAttrs", each(resp.Xattrs, func(attr *pb.Xattr) object {
		return object{"name": namenode.XattrName(attr), "value": encodeValue(attr.Value, x.encoding)}
	}))
}

// xattrNames replies with a string that holds an array.
func (g *Gateway) xattrNames(x *exchange) error {
	resp, err := g.names.XattrNames(x.ctx, x.asked())
	if err != nil {
		return err
	}
	return x.reply("XAttrNames", string(encode(each(resp.Xattrs, namenode.XattrName))))
}

func (g *Gateway) home(x *exchange) error { return x.reply("Path", "/user/"+x.user) }

// trashRoot is where Hadoop's shell moves things. It has nothing to do with Fallow's trash.
func (g *Gateway) trashRoot(x *exchange) error { return x.reply("Path", "/user/"+x.user+"/.Trash") }

func (g *Gateway) defaults(x *exchange) error {
	resp, err := g.names.Defaults(x.ctx, nil)
	if err != nil {
		return err
	}
	d := resp.Defaults
	return x.reply("FsServerDefaults", object{
		"blockSize": d.BlockSize, "replication": d.Replicas, "bytesPerChecksum": d.BytesPerChecksum, "checksumType": int(d.GetChecksumType()),
		"writePacketSize": d.PacketSize, "fileBufferSize": d.BufferSize,
		"encryptDataTransfer": false, "trashInterval": 0, "keyProviderUri": "", "defaultStoragePolicyId": 0,
	})
}

func (g *Gateway) space(x *exchange) error {
	s, err := g.names.Space(x.ctx, nil)
	if err != nil {
		return err
	}
	return x.reply("FsStatus", object{"capacity": s.Capacity, "used": s.Used, "remaining": s.Remaining})
}

// noToken answers as HDFS does without Kerberos.
func (g *Gateway) noToken(x *exchange) error { return x.reply("Token", nil) }

func (g *Gateway) renewToken(x *exchange) error {
	t, err := delegation.ParseURL(x.given.Get("token"))
	if err != nil {
		return err
	}
	resp, err := g.names.RenewToken(x.ctx, &pb.TokenRequest{Token: &pb.Token{Identifier: t.Identifier, Password: t.Password}})
	if err != nil {
		return err
	}
	return x.reply("long", resp.Result)
}

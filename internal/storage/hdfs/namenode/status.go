package namenode

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math"
	"path"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"github.com/fallow/fallow/internal/fault"
	"github.com/fallow/fallow/internal/storage/hdfs"
	"github.com/fallow/fallow/internal/storage/hdfs/exception"
	pb "github.com/fallow/fallow/internal/storage/hdfs/hadooppb"
	"github.com/fallow/fallow/internal/wire"
)

const (
	sticky = 0o1000
	// locating is how many of a listing's files are located at a time.
	locating = 16
)

func millis(nanos int64) *int64 { return new(time.Unix(0, nanos).UnixMilli()) }

func statusOf(info *wire.FileInfo) *pb.FileStatus {
	s := &pb.FileStatus{
		Type: pb.FileStatus_DIRECTORY.Enum(), Name: []byte{}, Length: new(int64(0)), Id: &info.Id, Permission: &pb.Permission{Perm: &info.Mode},
		Owner: &info.Owner, Group: &info.Group, Modified: millis(info.Modified), Accessed: millis(info.Accessed),
	}
	if !info.Dir {
		s.Type, s.Length, s.Replicas, s.BlockSize = pb.FileStatus_FILE.Enum(), &info.Size, &info.Replicas, new(hdfs.BlockSize(info))
		s.Accessed = millis(cmp.Or(info.Accessed, info.Modified))
	}
	return s
}

func (s *Service) stat(ctx context.Context, p string) (*wire.FileInfo, error) {
	return at(p, func(p string) (*wire.FileInfo, error) { return s.files.Stat(ctx, &wire.PathRequest{Path: p}) })
}

// Status is getFileInfo. Its reply is empty if there is no such path.
func (s *Service) Status(ctx context.Context, req *pb.PathRequest) (*pb.StatusResponse, error) {
	var info *wire.FileInfo
	var err error
	if _, numbered := fileAt(req.GetPath()); numbered {
		var located *wire.LocateResponse
		located, err = s.locate(ctx, req.GetPath(), -1)
		info = located.GetInfo()
	} else {
		info, err = s.stat(ctx, req.GetPath())
	}
	if missing(err) {
		return &pb.StatusResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	return &pb.StatusResponse{Status: statusOf(info)}, nil
}

// LocatedStatus is getLocatedFileInfo.
func (s *Service) LocatedStatus(ctx context.Context, req *pb.LocatedInfoRequest) (*pb.StatusResponse, error) {
	located, err := s.locate(ctx, req.GetPath(), 0)
	if missing(err) {
		return &pb.StatusResponse{}, nil
	} else if err != nil {
		return nil, err
	}
	status := statusOf(located.Info)
	if !located.Info.Dir {
		status.Locations, err = s.blocksOf(ctx, req.GetPath(), located, 0, math.MaxInt64, req.GetTokens())
	}
	return &pb.StatusResponse{Status: status}, about(req.GetPath(), err)
}

// List is getListing. Its reply is empty if there is no such path, and a file is its own
// listing, without a name.
func (s *Service) List(ctx context.Context, req *pb.ListingRequest) (*pb.ListingResponse, error) {
	if !utf8.Valid(req.After) {
		return nil, exception.IllegalArgument.Newf("the name to list after is not UTF-8")
	}
	return at(req.GetPath(), func(p string) (*pb.ListingResponse, error) {
		page, err := s.files.List(ctx, &wire.ListRequest{Path: p, After: string(req.After)})
		if errors.Is(err, fault.ErrNotDir) {
			var info *wire.FileInfo
			if info, err = s.stat(ctx, p); err == nil {
				info.Name, page = "", &wire.ListResponse{Entries: []*wire.FileInfo{info}}
			}
		}
		if missing(err) {
			return &pb.ListingResponse{}, nil
		} else if err != nil {
			return nil, err
		}
		listing := &pb.ListingResponse_Listing{Remaining: new(uint32(0))}
		for _, info := range page.Entries {
			status := statusOf(info)
			status.Name = []byte(info.Name)
			listing.Entries = append(listing.Entries, status)
		}
		if req.GetLocations() {
			listing.Entries, err = s.locateEntries(ctx, p, listing.Entries)
		}
		if page.More || len(listing.Entries) < len(page.Entries) {
			*listing.Remaining = 1 // clients ask only whether any do
		}
		return &pb.ListingResponse{Listing: listing}, err
	})
}

// locateEntries adds locations to as many of a folder's entries as one reply can hold, and
// returns those.
func (s *Service) locateEntries(ctx context.Context, dir string, entries []*pb.FileStatus) ([]*pb.FileStatus, error) {
	calls, ctx := errgroup.WithContext(ctx)
	calls.SetLimit(locating)
	var blocks int64
	for i, e := range entries {
		if e.GetType() != pb.FileStatus_FILE {
			continue
		}
		if blocks += e.GetLength() / e.GetBlockSize(); blocks > maxBlocks && i > 0 {
			return entries[:i], calls.Wait()
		}
		calls.Go(func() error {
			p := path.Join(dir, string(e.Name))
			located, err := s.locate(ctx, p, 0)
			if err == nil {
				e.Locations, err = s.blocksOf(ctx, p, located, 0, e.GetLength(), false)
			}
			if missing(err) || errors.Is(err, fs.ErrPermission) { // it is listed all the same
				e.Locations, err = &pb.LocatedBlocks{FileLength: e.Length, Open: new(false), LastComplete: new(true)}, nil
			}
			return about(p, err)
		})
	}
	return entries, calls.Wait()
}

// BlockSize is getPreferredBlockSize.
func (s *Service) BlockSize(ctx context.Context, req *pb.PathRequest) (*pb.NumberResponse, error) {
	info, err := s.stat(ctx, req.GetPath())
	if err != nil {
		return nil, err
	} else if info.Dir {
		return nil, notAFile(req.GetPath())
	}
	return &pb.NumberResponse{Result: new(hdfs.BlockSize(info))}, nil
}

// Clients know these two cases by their words.
func noFile(p string) error   { return exception.FileNotFound.Newf("File does not exist: %s", p) }
func notAFile(p string) error { return exception.FileNotFound.Newf("Path is not a file: %s", p) }

func limit(quota int64) *int64 { return new(cmp.Or(quota, -1)) }

// Summary is getContentSummary.
func (s *Service) Summary(ctx context.Context, req *pb.PathRequest) (*pb.SummaryResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.SummaryResponse, error) {
		sum, err := s.files.Summarize(ctx, &wire.PathRequest{Path: p})
		var quota *wire.Quota
		if err == nil && sum.Folders > 0 {
			quota, err = s.files.GetQuota(ctx, &wire.PathRequest{Path: p})
		}
		if err != nil {
			return nil, err
		}
		return &pb.SummaryResponse{Summary: &pb.SummaryResponse_Summary{
			Length: &sum.Bytes, Files: &sum.Files, Folders: &sum.Folders, Space: &sum.Stored,
			MaxNames: limit(quota.GetMaxNames()), MaxSpace: limit(quota.GetMaxSpace()),
		}}, nil
	})
}

// Quota is getQuotaUsage.
func (s *Service) Quota(ctx context.Context, req *pb.PathRequest) (*pb.QuotaResponse, error) {
	return at(req.GetPath(), func(p string) (*pb.QuotaResponse, error) {
		q, err := s.files.GetQuota(ctx, &wire.PathRequest{Path: p})
		if errors.Is(err, fault.ErrNotDir) {
			var sum *wire.Summary
			sum, err = s.files.Summarize(ctx, &wire.PathRequest{Path: p})
			q = &wire.Quota{Names: sum.GetFiles(), Space: sum.GetStored()}
		}
		if err != nil {
			return nil, err
		}
		return &pb.QuotaResponse{Quota: &pb.QuotaResponse_Quota{Names: &q.Names, Space: &q.Space, MaxNames: limit(q.MaxNames), MaxSpace: limit(q.MaxSpace)}}, nil
	})
}

// ACL is getAclStatus. No file has more than its mode.
func (s *Service) ACL(ctx context.Context, req *pb.PathRequest) (*pb.ACLResponse, error) {
	info, err := s.stat(ctx, req.GetPath())
	if err != nil {
		return nil, err
	}
	return &pb.ACLResponse{Acl: &pb.ACLResponse_ACL{
		Owner: &info.Owner, Group: &info.Group, Sticky: new(info.Mode&sticky != 0), Permission: &pb.Permission{Perm: &info.Mode},
	}}, nil
}

// CheckAccess is checkAccess.
func (s *Service) CheckAccess(ctx context.Context, req *pb.AccessRequest) (*pb.Empty, error) {
	return at(req.GetPath(), func(p string) (*pb.Empty, error) {
		return done(s.files.CheckAccess(ctx, &wire.CheckAccessRequest{Path: p, Access: req.GetAccess()}))
	})
}
